"""Subscriptions, whether Stripe keeps them or we do."""

from dataclasses import dataclass, field
from typing import Any

from caravel_billing.base.clock import MINUTE, Interval
from caravel_billing.store.schema import index, table

LEAD_SECONDS = 2 * MINUTE  # to the first renewal, where that takes the place of a first invoice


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
    def awaits_first_renewal(self) -> bool:
        """It began with no invoice, and on no days that were paid for."""
        start = self.resumed_period_start
        return start is not None and self.period_end - start <= LEAD_SECONDS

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
