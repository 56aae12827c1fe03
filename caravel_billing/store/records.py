"""The stored records of billing. Times are Unix seconds and amounts minor units, unless named otherwise."""

from dataclasses import dataclass, field
from typing import Any, Literal

from caravel_billing.base.clock import Interval
from caravel_billing.base.money import MICROCENTS
from caravel_billing.store.schema import index, table

Asker = Literal["payer", "new_tenant", "stranger"]
RelayStatus = Literal["active", "inactive", "delinquent", "pending"]
SuspensionCause = Literal["overdue", "first_invoice", "cancelled", "paused", "disputed"]
InvoiceStatus = Literal["draft", "open", "paid", "void", "uncollectible", "closed"]
InvoiceReason = Literal[
    "first", "renewal", "adjustment", "manual", "statement", "arrears", "increase", "order"
]
PaymentMethod = Literal["wallet", "lightning", "card", "balance", "hand", "outside"]
FreeTimeState = Literal["running", "reminded", "over"]
RoundStep = Literal["wallet", "card", "notice"]
AttemptOutcome = Literal["paid", "failed", "processing", "superseded"]
QuoteKind = Literal["auto", "manual", "deposit"]
QuoteStatus = Literal["unpaid", "expired", "unknown", "paid", "reversed"]

OWED: tuple[InvoiceStatus, ...] = ("open", "uncollectible", "closed")
SETTLED: tuple[InvoiceStatus, ...] = ("paid", "void")
FOR_AN_INCREASE: tuple[InvoiceReason, ...] = ("increase", "order")  # an order bills nothing yet served
FOR_A_PERIOD: tuple[InvoiceReason, ...] = ("first", "renewal")  # of a subscription


@dataclass(frozen=True, slots=True)
class Tenant:
    pubkey: str
    created_at: int
    pay_token: str = field(repr=False)
    nwc_url_encrypted: str | None = field(default=None, repr=False)
    nwc_error: str | None = None
    stripe_customer_id: str | None = None
    stripe_subscription_id: str | None = None
    newest_card_id: str | None = None
    past_due_at: int | None = None
    reminded_of: int | None = None  # the `past_due_at` whose reminder has been queued
    first_round_at: int | None = None  # when the 23 hours for a first invoice began; only a payment clears it
    suspended_at: int | None = None
    suspension_cause: SuspensionCause | None = None
    resuming_since: int | None = None
    stripe_credit: int = 0  # their Stripe customer balance, as last read; positive is in their favour
    credit_unverified: bool = False  # it may have changed since
    credit_handed_back: int = 0  # by voids since then
    unreachable_since: int | None = None  # they list no nostr relay for DMs
    burst_began_ms: int | None = None  # the first and the latest of a run of relay changes
    changed_at_ms: int | None = None
    addons: list[str] = field(default_factory=list)  # those that they have asked for
    granted_addons: list[str] = field(default_factory=list)
    anchor_at: int | None = None  # in arrears: where their windows are counted from
    window_ends_at: int | None = None  # of the first that is not yet billed
    unknown_until: int | None = None  # until when an invoice with a quote of unknown outcome waits
    old_prices: dict[str, Any] = field(default_factory=dict)  # by plan, where theirs is not the listed one
    reprice_at: int | None = None  # when those are next to be worked out
    pending_addons: dict[str, int] = field(default_factory=dict)  # chosen in debt; since when each is payable
    unbilled_unchecked: bool = False  # what they are served may have passed `billing.max_unbilled`
    unused_seconds: int | None = None  # what was left of their period when a debt suspended them
    period_start: int | None = None  # of that period
    period_seconds: int | None = None  # its whole length
    paid_until: int | None = None  # restored with that time in hand, they get no invoice before this
    stalled_since: int | None = None  # every pass has failed since then
    stall_cause: str | None = None  # once the admins have heard of it
    own_subscription_id: str | None = None  # when billing in advance without Stripe
    interval: Interval = "month"  # by which they are billed now
    next_interval: Interval | None = None  # one that they have chosen and do not have yet
    told_of_renewal: int | None = None  # the yearly renewal of which a DM has been queued
    trial_relay: str | None = None  # these stay after the trial, as a tenant gets only one
    trial_plans: list[str] = field(default_factory=list)  # on which that relay was free
    trial_ends_at: int | None = None
    trial_state: FreeTimeState | None = None
    winding_down_since: int | None = None  # the mode is being left, and bills no time after this
    billable_from: int | None = None  # earlier time was settled by a change of mode, so no window bills it
    billing_name: str | None = None  # these three are what their invoices say of them
    billing_address: str | None = None
    tax_id: str | None = None
    tax_exemption: str | None = None  # an admin's wording, which their invoices bear in place of tax
    grace_until: int | None = (
        None  # no unpaid invoice suspends them sooner: an admin's word, or our own trouble
    )
    earlier_keys: list[str] = field(default_factory=list)  # from which they were transferred, oldest first
    stripe_has_earlier_key: bool = False
    wallet_locked_since: int | None = None  # no encryption key opens their stored wallet
    resubscribe_at: int | None = None  # they have had as many new subscriptions as they may until then

    @property
    def keys(self) -> list[str]:
        """All that they have had. An id that must stay the same for life is made from the first."""
        return [*self.earlier_keys, self.pubkey]

    def has_grace_at(self, moment: int) -> bool:
        return moment < (self.grace_until or 0)

    @property
    def subscription_id(self) -> str | None:
        return self.own_subscription_id or self.stripe_subscription_id

    def is_trying(self, relay: "Relay") -> bool:
        is_covered = relay.id == self.trial_relay and relay.plan in self.trial_plans
        return is_covered and self.trial_state != "over"

    def free_until(self, relay: "Relay") -> int | None:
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
class Relay:
    id: str
    tenant: str
    subdomain: str
    plan: str
    created_at: int
    switched_on: bool = True
    status: RelayStatus = "active"
    stripe_subscription_item_id: str | None = None
    synced: bool = False
    sync_error: str | None = None
    platform_seq: int = -1
    billing_seq: int = 0
    awaits_payment: bool = False
    paid_until: int | None = None  # bought from an earlier system, so no time before this is billed
    prepaid_plan: str | None = None  # the plan for which that time was bought
    prepaid_state: FreeTimeState | None = None
    banned_at: int | None = None
    ban_reason: str | None = None

    @property
    def banned(self) -> bool:
        return self.banned_at is not None

    @property
    def is_imported(self) -> bool:
        """One that came with no time in hand is paid until the moment of its import."""
        return self.paid_until is not None

    @property
    def is_prepaid(self) -> bool:
        return self.is_imported and self.prepaid_state != "over"


relays = table(
    "relays",
    Relay,
    index("relays_by_tenant", "tenant"),
    index("relays_by_subdomain", "subdomain"),
    index("relays_by_plan", "plan"),
    index("relays_by_age", "created_at", "id"),
    index("relays_by_status", "status", "created_at", "id"),
    index("relays_banned", "created_at", "id", where="banned_at IS NOT NULL"),
)


@dataclass(frozen=True, slots=True)
class Activity:
    """One stored fact. Ids grow in the order of commits, so an id is a cursor."""

    id: int
    tenant: str
    created_at: int
    activity_type: str
    resource_type: str
    resource_id: str
    data: dict[str, Any]
    heard_at: int | None = None  # where that was later than it is dated


activities = table(
    "activities",
    Activity,
    index("activities_by_resource", "resource_id", "id"),
    index("activities_by_tenant", "tenant", "created_at"),
    serial=True,
)


@dataclass(frozen=True, slots=True)
class Announcement:
    """An event for the platform, kept until a nostr relay has accepted it."""

    id: int
    body: dict[str, Any]


announcements = table("announcements", Announcement, serial=True)


@dataclass(frozen=True, slots=True)
class StreamRecord:
    """An event from the platform. Only a refused one keeps its text."""

    id: str
    topic: str
    received_at: int
    error: str | None = None
    text: str | None = None


stream_events = table("stream_events", StreamRecord, index("stream_events_by_age", "received_at"))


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


@dataclass(frozen=True, slots=True)
class Subscription:
    """One in our own books, or our copy of one in Stripe as last read."""

    id: str
    tenant: str
    status: str
    items: list[dict[str, Any]]
    period_end: int
    anchor: int  # its periods are whole months or years from here
    ended_at: int | None = None
    ended_by_us: bool = False  # set as we begin to end it, so that a crash cannot blame the tenant
    comparison_due: bool = False  # what was billed for a period that has ended may differ from its worth
    started_at: int | None = None
    resumed_period_start: int | None = None  # it began, with no invoice, on the rest of this period
    resumed_period_seconds: int | None = None
    collection_paused: bool = False
    was_paused: bool = False  # its status has been `paused`, in which Stripe makes no invoices
    foreign_prices: dict[str, str] = field(default_factory=dict)  # by item; of those that we never added
    is_own: bool = False
    invoiced_until: int | None = None  # of our own: past `period_end` once the renewal is invoiced early
    interval: Interval = "month"
    goes_monthly: bool = False  # we have had Stripe end it with its year, for a monthly one to follow
    own_tax: str | None = None  # the key of the installation's rate, where Stripe has it as a default
    has_foreign_tax: bool = False  # someone has given it tax in Stripe
    tax_tried_at: int | None = None  # when we last looked for a renewal at which to change its tax

    @property
    def may_skip_invoices(self) -> bool:
        """A period has no line of ours if it began in a pause, with someone else's item alone, or unseen."""
        return self.was_paused or bool(self.foreign_prices) or self.is_own


subscriptions = table(
    "subscriptions",
    Subscription,
    index("subscriptions_by_tenant", "tenant"),
    index("subscriptions_of_our_own", "id", where="is_own"),
)


@dataclass(frozen=True, slots=True)
class Invoice:
    id: str
    tenant: str
    customer: str | None
    status: InvoiceStatus
    reason: InvoiceReason
    currency: str
    amount_due: int
    amount_remaining: int
    period_start: int
    period_end: int
    created_at: int
    lines: list[dict[str, Any]]
    subscription_id: str | None = None
    hosted_url: str | None = None
    held: bool = False  # Stripe will not charge it by itself
    processing: bool = False
    missing: bool = False  # void only because Stripe did not know it, which the right key would undo
    paid_at: int | None = None
    paid_by: PaymentMethod | None = None
    payment_id: str | None = None  # the payment of ours that was named as settling it
    credit_used: int = 0  # of the Stripe customer balance; negative where it added a debit
    prepared: bool = False  # coupons and cash have been set aside for this draft
    overdue: bool = False  # Stripe said so; our own clock needs no flag
    failed_at: int | None = None  # a round ended unpaid, or Stripe reported a failed payment
    tried_at: int | None = None  # the latest round ended
    round_started_at: int | None = None
    round_step: RoundStep | None = None
    round_waits_until: int | None = None
    round_requested: bool = False
    wallet_failure: str | None = None
    card_failure: str | None = None
    postponed: bool = False  # in its latest round, trouble on our side kept it from being paid by Lightning
    given_back: int = 0  # by credit notes, refunds and disputes, each cent once
    taken_back: int = 0  # the part of that which is on no credit note
    tax: int = 0
    due_at: int | None = None  # no wallet or card is asked before then
    from_pause: bool = False  # Stripe made it while collection was paused, and no one has opened it
    failed_debit: str | None = None  # the bank account from which a payment of it failed
    bounced: bool = False  # Stripe voided it for that, so it is `withdrawn` once it has been replaced
    withdrawn: bool = False  # billing voids it as no longer needed, which forgives nothing
    part_paid: int = 0  # what payments too small to settle it have put in the tenant's balance
    forgiven: bool = False  # by an admin: it is to be voided, and the rest of its period is free
    card_retry_at: int | None = None  # its last round left the card alone, as too many charges had failed

    @property
    def is_owed(self) -> bool:
        return self.status in OWED and self.amount_remaining > 0 and not (self.from_pause or self.forgiven)

    @property
    def is_final(self) -> bool:
        return self.status in SETTLED and not self.missing

    @property
    def was_left_unpaid(self) -> bool:
        """A round has ended, and it was not only trouble of ours that kept it from being paid."""
        return self.tried_at is not None and (self.failed_at is not None or not self.postponed)

    def opens_subscription_of(self, tenant: Tenant) -> bool:
        """Any other first invoice is a debt like the rest."""
        return self.reason == "first" and self.subscription_id == tenant.subscription_id


# What we know of an invoice and Stripe does not.
COLLECTION_FIELDS = (
    "prepared",
    "overdue",
    "failed_at",
    "tried_at",
    "round_started_at",
    "round_step",
    "round_waits_until",
    "round_requested",
    "wallet_failure",
    "card_failure",
    "card_retry_at",
    "postponed",
    "part_paid",
    "withdrawn",
    "bounced",
    "forgiven",
)

invoices = table(
    "invoices",
    Invoice,
    index("invoices_by_tenant", "tenant", "created_at"),
    index("invoices_by_status", "status", "id"),
    # Without this, SQLite would look for one tenant's open invoices among everyone's.
    index("invoices_by_tenant_and_status", "tenant", "status", "created_at"),
    index("invoices_by_customer", "customer"),
    index("invoices_by_age", "created_at", "id"),
    index("invoices_by_status_and_age", "status", "created_at", "id"),
)


@dataclass(frozen=True, slots=True)
class Quote:
    payment_hash: str
    tenant: str
    invoice_id: str | None
    kind: QuoteKind
    bolt11: str
    amount: int
    amount_sats: int
    rate: str  # one bitcoin in major units
    created_at: int
    expires_at: int  # when its rate ceases to be locked
    check_at: int | None  # None once it is no longer watched
    checked_at: int | None = None  # when it last read as unpaid, or read as paid
    paid_at: int | None = None
    received_msats: int | None = None
    payable_until: int | None = None  # the bolt11's own expiry, where the wallet set a later one than asked
    late_microcents: int | None = None  # what its sats were worth, if they came late; `rate` is then theirs
    seen_unsettled: bool = False  # a lookup had neither a state nor a time of settlement
    presumed_unpaid: bool = False  # only proof of a payment counts any more, and doubt does not
    unknown_since: int | None = None
    unknown_reason: str | None = None
    report_at: int | None = None  # when the admins are next to hear that it is unknown
    booked_by: str | None = None  # the admin on whose word it is paid
    reversed_at: int | None = None

    @property
    def bolt11_expires_at(self) -> int:
        return self.payable_until or self.expires_at

    @property
    def received_microcents(self) -> int:
        """At the locked rate its sats are worth exactly its amount."""
        if self.late_microcents is not None:
            return self.late_microcents
        return self.amount * MICROCENTS * (self.received_msats or 0) // (self.amount_sats * 1000)

    def status_at(self, now: int) -> QuoteStatus:
        if self.paid_at is not None:
            return "paid" if self.reversed_at is None else "reversed"
        if self.unknown_since is not None:
            return "unknown"
        return "unpaid" if now < self.expires_at else "expired"


quotes = table(
    "quotes",
    Quote,
    index("quotes_watched", "tenant", where="check_at IS NOT NULL"),
    index("quotes_by_tenant", "tenant", "created_at"),
    index("quotes_unknown", "unknown_since", where="unknown_since IS NOT NULL"),
    index("quotes_to_report", "report_at", where="report_at IS NOT NULL"),
)


@dataclass(frozen=True, slots=True)
class Attempt:
    id: str
    tenant: str
    invoice_id: str
    method: Literal["wallet", "card"]
    target: str  # the quote's payment hash, or the card's id
    started_at: int
    asks: int = 0
    answered: bool = False
    alerted: bool = False  # the admins have been told that it is taking hours
    ended_at: int | None = None
    outcome: AttemptOutcome | None = None
    reason: str | None = None


attempts = table(
    "attempts",
    Attempt,
    index("one_live_attempt_per_invoice", "invoice_id", unique=True, where="ended_at IS NULL"),
    index("attempts_by_tenant", "tenant", "ended_at"),
)


@dataclass(frozen=True, slots=True)
class Payment:
    """Money that we hold for an invoice. It is `pending` until Stripe shows the invoice paid by it."""

    id: str
    tenant: str
    invoice_id: str
    method: PaymentMethod
    amount: int
    created_at: int
    state: Literal["pending", "applied", "returned"] = "pending"
    note: str | None = None


payments = table(
    "payments",
    Payment,
    index("one_payment_per_invoice", "invoice_id", unique=True, where="state <> 'returned'"),
    index("payments_by_tenant", "tenant", "state"),
)


@dataclass(frozen=True, slots=True)
class Notice:
    """A DM. Its words are chosen when it is sent, so that they are true then."""

    id: int
    key: str  # unique, so that each is produced once
    recipient: str
    kind: str
    facts: dict[str, Any]
    created_at: int
    written_at: int | None = None
    ended_at: int | None = None
    outcome: Literal["sent", "dropped"] | None = None
    nudged: bool = False  # a NIP-04 message has gone in its stead
    escalated: bool = False  # the admins have been told that it cannot be delivered
    asked_by: Asker | None = None  # only for an answer: whose share of answers it counts against


notices = table(
    "notices",
    Notice,
    index("notices_once_per_key", "key", unique=True),
    index("notices_by_recipient", "recipient", "ended_at"),
    index("notices_answers", "asked_by", "created_at", where="asked_by IS NOT NULL"),
    index("notices_waiting", "ended_at", where="ended_at IS NULL"),
    serial=True,
)
