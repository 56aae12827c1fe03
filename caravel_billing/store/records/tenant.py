"""Tenants, the keys that they have left, and the hints that wait for their next pass."""

from dataclasses import dataclass, field
from typing import Any, Literal

from caravel_billing.base.clock import MINUTE, Interval
from caravel_billing.store.records.relay import FreeTimeState, Relay
from caravel_billing.store.schema import index, table

SuspensionCause = Literal["overdue", "first_invoice", "cancelled", "paused", "disputed"]


@dataclass(frozen=True, slots=True)
class Tenant:
    pubkey: str
    created_at: int
    pay_token: str = field(repr=False)

    # Their wallet and DMs
    nwc_url_encrypted: str | None = field(default=None, repr=False)
    nwc_error: str | None = None
    wallet_locked_since: int | None = None  # no encryption key opens their stored wallet
    unreachable_since: int | None = None  # they list no nostr relay for DMs

    # In Stripe
    stripe_customer_id: str | None = None
    stripe_subscription_id: str | None = None
    newest_card_id: str | None = None
    stripe_credit: int = 0  # their Stripe customer balance, as last read; positive is in their favour
    credit_unverified: bool = False  # that balance may have changed since it was read
    credit_handed_back: int = 0  # to that balance by invoices since it was read, less what they took

    # What they are billed for
    own_subscription_id: str | None = None  # when billing in advance without Stripe
    interval: Interval = "month"  # by which they are billed now
    next_interval: Interval | None = None  # one that they have chosen and do not have yet
    told_of_renewal: int | None = None  # the yearly renewal of which a DM has been queued
    addons: list[str] = field(default_factory=list)  # those that they have asked for
    granted_addons: list[str] = field(default_factory=list)  # those that they have
    pending_addons: dict[str, int] = field(default_factory=dict)  # chosen in debt; since when each is payable
    old_prices: dict[str, Any] = field(default_factory=dict)  # by plan: an earlier price, or their own
    reprice_at: int | None = None  # when `old_prices` is next to be worked out

    # Changes that are yet to be billed
    burst_began_ms: int | None = None  # the first and the latest of a run of relay changes
    changed_at_ms: int | None = None
    unbilled_unchecked: bool = False  # what they are served may have passed `billing.max_unbilled`
    resubscribe_at: int | None = None  # they have had too many new subscriptions, and get none before this

    # Their one trial. These stay after it, so that there is no second
    trial_relay: str | None = None
    trial_plans: list[str] = field(default_factory=list)  # on which that relay was free
    trial_ends_at: int | None = None
    trial_state: FreeTimeState | None = None

    # Time to pay
    past_due_at: int | None = None  # when their grace period began
    reminded_of: int | None = None  # the `past_due_at` whose reminder has been queued
    first_round_at: int | None = None  # when the 23 hours for a first invoice began
    grace_until: int | None = None  # no debt suspends them sooner: from an admin, or after our own trouble
    unknown_until: int | None = None  # until when an invoice with a quote of unknown outcome waits

    # Suspension
    suspended_at: int | None = None
    suspension_cause: SuspensionCause | None = None
    resuming_since: int | None = None  # they have asked for a new subscription, whose payment restores them

    # Days in hand. Suspended after 7 days of 30, a tenant has 23 left, which run from when they pay
    unused_seconds: int | None = None  # what is left, while they are suspended
    paid_until: int | None = None  # when it runs out, from their restoring until their new subscription
    period_start: int | None = None  # of the period that it is left from
    period_seconds: int | None = None  # that period's whole length

    # In arrears, and changing mode
    anchor_at: int | None = None  # where their monthly windows are counted from
    window_ends_at: int | None = None  # of the first that is not yet billed
    winding_down_since: int | None = None  # the mode is being left, and bills no time after this
    billable_from: int | None = None  # earlier time was settled by a change of mode, so no window bills it

    # What their invoices say of them
    billing_name: str | None = None
    billing_address: str | None = None
    tax_id: str | None = None
    tax_exemption: str | None = None  # an admin's wording, which their invoices bear in place of tax

    # Transfers to another key
    earlier_keys: list[str] = field(default_factory=list)  # oldest first
    stripe_has_earlier_key: bool = False  # Stripe's metadata is yet to be given the new one

    # Passes that fail
    stalled_since: int | None = None  # every pass has failed since then
    stall_cause: str | None = None  # set once the admins have heard of it

    @property
    def keys(self) -> list[str]:
        """All that they have had. An id that must stay the same for life is made from the first."""
        return [*self.earlier_keys, self.pubkey]

    def has_days_in_hand(self, now: int) -> bool:
        """If so, their next subscription begins with those days, and has no first invoice."""
        return (self.paid_until or 0) > now + MINUTE

    def has_grace_at(self, moment: int) -> bool:
        return moment < (self.grace_until or 0)

    @property
    def subscription_id(self) -> str | None:
        return self.own_subscription_id or self.stripe_subscription_id

    def is_trying(self, relay: Relay) -> bool:
        """Whether that relay is on their trial now."""
        is_covered = relay.id == self.trial_relay and relay.plan in self.trial_plans
        return is_covered and self.trial_state != "over"

    def free_until(self, relay: Relay) -> int | None:
        """While it is on a trial or was paid for elsewhere: when we begin to bill it."""
        if relay.is_prepaid:
            return relay.paid_until
        return self.trial_ends_at if self.is_trying(relay) else None


_IS_PAST_DUE = "past_due_at IS NOT NULL AND suspended_at IS NULL"
tenants = table(
    "tenants",
    Tenant,
    index("tenants_by_token", "pay_token", unique=True),
    index("tenants_by_customer", "stripe_customer_id", unique=True),
    index("tenants_by_age", "created_at", "pubkey"),
    index("tenants_past_due", "past_due_at", where=_IS_PAST_DUE),
    index("tenants_past_due_by_age", "created_at", "pubkey", where=_IS_PAST_DUE),
    index("tenants_suspended", "created_at", "pubkey", where="suspended_at IS NOT NULL"),
    index("tenants_unreachable", "created_at", "pubkey", where="unreachable_since IS NOT NULL"),
    index("tenants_anchored", "anchor_at", where="anchor_at IS NOT NULL"),
    index("tenants_locked", "wallet_locked_since", where="wallet_locked_since IS NOT NULL"),
    index("tenants_stalled", "stall_cause", where="stall_cause IS NOT NULL"),
)


@dataclass(frozen=True, slots=True)
class MovedKey:
    """A key from which a tenant was transferred."""

    pubkey: str
    tenant: str  # their present key
    moved_at: int


moved_keys = table("moved_keys", MovedKey)


@dataclass(frozen=True, slots=True)
class Hint:
    """A reason to look again: a Stripe event under its own id, or a request of ours."""

    id: str
    tenant: str
    type: str
    object_id: str
    received_at: int
    handled_at: int | None = None


hints = table("hints", Hint, index("hints_waiting", "tenant", where="handled_at IS NULL"))
