"""The invoices that a tenant's coming periods will bring, if they change nothing more."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from caravel_billing.base.clock import Interval
from caravel_billing.base.money import half_up
from caravel_billing.base.tax_rate import TaxRate
from caravel_billing.config import Config
from caravel_billing.core.fair_bill.comparison import Charges
from caravel_billing.core.fair_bill.price_history import PriceHistory, load_price_history
from caravel_billing.core.fair_bill.service_record import FOREVER, ServiceRecord, load_service_record
from caravel_billing.core.fair_bill.worth import Period, terms_at, terms_in_force, worth_of
from caravel_billing.core.invoices.tax import at_rate, with_tax
from caravel_billing.core.tenants.account import Account
from caravel_billing.core.tenants.tax_terms import rate_for
from caravel_billing.store.transaction import Tx


@dataclass(frozen=True)
class Coming:
    at: int
    amount: int  # with tax; negative where unused time outweighs the renewal
    rest: int = 0  # the part of that which is for the period that ends then


@dataclass(frozen=True)
class Outlook:
    config: Config
    account: Account
    prices: PriceHistory
    record: ServiceRecord

    @property
    def interval(self) -> Interval:
        return self.account.tenant.next_interval or self.account.tenant.interval

    def recurring(self, start: int) -> int:
        """For all that they rent, in a period that begins then, as if any free time were over."""
        return with_tax(self.config, self.account.tenant, *self._lines(start, FOREVER)).total

    def renewals(
        self, start: int, anchor: int, *, rest: int = 0, paid: Charges | None = None
    ) -> tuple[list[Coming], int]:
        """The invoices from `start` to the renewal after it, and the price from then on.

        `rest` is left over from the period before. `paid` is given if the first was paid for early.
        """
        period = Period.holding(start, anchor, self.interval)
        rate = rate_for(self.config, self.account.tenant)
        lines, unbilled = self._lines(start, start), list[int]()
        if paid:
            added = sum(lines) - paid.list_price
            lines, unbilled = ([added], []) if added > self.config.max_unbilled else ([], [added])
        period_rate = paid.rate if paid else rate
        first = Coming(start, at_rate(period_rate, *lines).total + rest, rest)
        increases, unbilled = self.increases(period, unbilled, self.config.max_unbilled, period_rate)
        rest = at_rate(period_rate, *unbilled).total
        second = Coming(period.end, at_rate(rate, *self._lines(period.end, period.end)).total + rest, rest)
        return [first, *increases, second], self.recurring(
            Period.holding(period.end, anchor, self.interval).end
        )

    def increases(
        self, period: Period, unbilled: Sequence[int], limit: int, rate: TaxRate | None
    ) -> tuple[list[Coming], list[int]]:
        """A relay joins as its free time ends. Gives any invoices for that, and the lines left unbilled."""
        joining, invoices, lines = Counter[int](), [], list(unbilled)
        for relay in self.account.relays:
            at = self.account.tenant.free_until(relay) or 0
            if relay.switched_on and period.start < at < period.end:
                plan = terms_in_force(self.prices, self.record, relay.plan, period, at)
                joining[at] += (
                    half_up(Fraction(plan.amount * (period.end - at), period.priced_seconds)) if plan else 0
                )
        for at, amount in sorted(joining.items()):
            lines.append(amount)
            if sum(lines) > limit:
                invoices.append(Coming(at, at_rate(rate, *lines).total))
                lines = []
        return invoices, lines

    def window_from(self, start: int) -> tuple[Coming, int]:
        """In arrears: the invoice for the window that begins then, and the price of those after it."""
        window = Period.holding(start, self.account.anchor or start, "month")
        lines = (line.amount for line in worth_of(self.prices, self.record, window, by_whole_hours=True))
        total = with_tax(self.config, self.account.tenant, *lines).total
        return Coming(window.end, total), self.recurring(window.end)

    def _lines(self, start: int, billed_by: int) -> list[int]:
        """One for each plan and add-on, without the relays whose free time lasts beyond `billed_by`."""
        tenant = self.account.tenant
        billed = (
            x for x in self.account.relays if x.switched_on and (tenant.free_until(x) or 0) <= billed_by
        )
        counts = Counter([*(relay.plan for relay in billed), *tenant.addons])
        terms = (terms_at(self.prices, self.record, plan, start, self.interval) for plan in counts)
        return [each.amount * counts[each.id] for each in terms if each]


def load_outlook(tx: Tx, config: Config, account: Account) -> Outlook:
    record = load_service_record(tx, account.tenant)
    served = record.with_pending_served_from(tx.now, account.tenant.pending_addons)
    return Outlook(config, account, load_price_history(tx, config), served)
