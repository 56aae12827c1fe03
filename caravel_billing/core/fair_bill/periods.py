"""A subscription's ended periods: the worth of each, beside what its invoices billed."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

from caravel_billing.config import Config
from caravel_billing.core.fair_bill import comparison
from caravel_billing.core.fair_bill.comparison import Charges, Comparison
from caravel_billing.core.fair_bill.price_history import load_price_history
from caravel_billing.core.fair_bill.service_record import FOREVER, load_service_record
from caravel_billing.core.fair_bill.worth import Period, WorthLine, total, worth_of
from caravel_billing.core.tenants.account import get_tenant
from caravel_billing.store.order_records import Order
from caravel_billing.store.period_records import ClosedPeriod
from caravel_billing.store.records import Invoice, Subscription
from caravel_billing.store.reversal_records import Reversal
from caravel_billing.store.transaction import Tx

SINCE = "fair_bill_since"  # the setting that holds when this database was first billed by worth
UNRECORDED = "Before this billing system"


@dataclass(frozen=True)
class Standing:
    """One ended period, with all that is needed to say what is still to be billed or credited for it."""

    closed: ClosedPeriod
    charges: Charges
    is_old: bool  # it ended under version 0.1.0, so at most its unused time is credited
    is_paused: bool  # collection is, so no increase is billed meanwhile
    spent_credit: Counter[str]  # before an admin's refund, which therefore leaves it to them; by invoice

    @property
    def credit_left(self) -> int:
        """The `spent_credit` that they keep: with the period's other credit, at most what we still hold."""
        charges = self.charges
        for_service = min(charges.kept, charges.discounted(self.closed.worth))
        for_others = sum(charges.kept_for_others.get(each, 0) for each in self.spent_credit)
        return min(self.spent_credit.total(), max(0, for_service + for_others))

    @property
    def comparison(self) -> Comparison:
        closed = self.closed
        found = comparison.compare(
            min(closed.worth, self.charges.charged + self.charges.discount)
            if self.is_paused
            else closed.worth,
            self.charges,
            credited=closed.credited + closed.credited_in_cash - self.credit_left,
            returned_to_coupons=sum(closed.returned.values()),
        )
        return replace(found, difference=min(0, found.difference)) if self.is_old else found

    @property
    def takes_credit_back(self) -> bool:
        """Money has gone back to them, so a positive difference undoes credit, and is no new charge."""
        return self.charges.was_paid_back and self.comparison.worth <= self.charges.charged


def invoices_for(tx: Tx, subscription: Subscription) -> list[Invoice]:
    """All of its tenant's, as the comparison must see them."""
    return comparison.without_foreign_items(subscription, tx.of_tenant(Invoice, subscription.tenant))


def standings(
    tx: Tx, config: Config, subscription: Subscription, *, supposing: Invoice | None = None
) -> list[Standing]:
    """One for each period that has ended. `supposing` is an invoice as it would be after a refund."""
    tenant, invoices = get_tenant(tx, subscription.tenant), invoices_for(tx, subscription)
    if supposing:
        invoices = [
            replace(x, given_back=supposing.given_back) if x.id == supposing.id else x for x in invoices
        ]
    periods, since = comparison.periods_of(subscription, invoices), int(tx.setting(SINCE) or tx.now)
    fruitless = [each for each in tx.of_tenant(Order, tenant.pubkey) if each.state in ("failed", "canceled")]
    found, is_paused = [], subscription.collection_paused and subscription.ended_at is None
    for period in _ended(subscription, periods):
        is_old = period.ended_at < since
        if period.ended_at < tenant.created_at or (is_old and period.ended_at == period.end):
            continue
        closed = tx.get(ClosedPeriod, comparison.period_key(subscription.id, period.start))
        orders = [
            each
            for each in fruitless
            if (each.paid_at or FOREVER) <= period.ended_at and (each.ended_at or 0) >= period.start
        ]
        if closed is None or any((each.ended_at or 0) >= period.ended_at for each in orders):
            closed = _closed_again(closed, _closed(tx, config, subscription, period, invoices))
        if closed:
            charges = charges_of(tx, subscription, period, invoices)
            # An order that got no relay is promised to cost nothing, and its minutes can round to a cent.
            charges.is_exact = any(each.state == "failed" for each in orders)
            found.append(Standing(closed, charges, is_old, is_paused, _spent_credit(tx, closed, invoices)))
    return found


def charges_of(tx: Tx, subscription: Subscription, period: Period, invoices: Sequence[Invoice]) -> Charges:
    """What its invoices hold, and for the rest of an earlier period what was forgiven of that one."""
    charges = comparison.charges_for(subscription.id, period, invoices)
    if period.priced_from == period.start:
        return charges
    cut_short = (
        each
        for each in tx.of_tenant(ClosedPeriod, subscription.tenant)
        if period.priced_from <= each.start < each.ended_at <= period.start
    )
    closed = max(cut_short, key=lambda each: each.ended_at, default=None)
    if closed and (earlier := tx.get(Subscription, closed.subscription_id)):
        its_period = replace(period, start=closed.start, end=closed.end, ended_at=closed.ended_at)
        its_charges = charges_of(tx, earlier, its_period, comparison.without_foreign_items(earlier, invoices))
        comparison.carry_over(charges, its_charges, closed.worth, _spent_credit(tx, closed, invoices).total())
    return charges


def _spent_credit(tx: Tx, closed: ClosedPeriod, invoices: Sequence[Invoice]) -> Counter[str]:
    refunds = tx.of_tenant(Reversal, closed.tenant) if any(each.taken_back for each in invoices) else []
    spent = Counter[str]()
    for refund in refunds:
        if refund.undone_at is None and closed.id in refund.spent_credit:
            spent[refund.invoice_id] += refund.spent_credit[closed.id]
    return spent


def _closed_again(stored: ClosedPeriod | None, fresh: ClosedPeriod | None) -> ClosedPeriod | None:
    """An order can fail after the period in which it was tried has ended. That only ever lowers the worth."""
    if stored and fresh and fresh.worth < stored.worth:
        return replace(stored, worth=fresh.worth, lines=fresh.lines)
    return stored or fresh


def _ended(subscription: Subscription, periods: list[Period]) -> list[Period]:
    if subscription.ended_at is not None:
        return periods
    if subscription.is_own:
        return [period for period in periods if period.end < subscription.period_end]
    return periods[:-1]  # until the next one's invoice is here, Stripe may still hold prorations for the last


def worth_lines(
    tx: Tx, config: Config, subscription: Subscription, period: Period, invoices: Sequence[Invoice]
) -> list[WorthLine] | None:
    """None for a period that ended before we knew of the tenant."""
    record = load_service_record(tx, get_tenant(tx, subscription.tenant))
    if period.ended_at < record.known_since:
        return None
    known = replace(period, start=max(period.start, record.known_since))
    lines = worth_of(load_price_history(tx, config), record, known)
    before = comparison.billed_before(record.known_since, subscription.id, period, invoices)
    return [WorthLine(UNRECORDED, 0, known.start - period.start, before), *lines] if before else lines


def _closed(
    tx: Tx, config: Config, subscription: Subscription, period: Period, invoices: Sequence[Invoice]
) -> ClosedPeriod | None:
    lines = worth_lines(tx, config, subscription, period, invoices)
    if lines is None:
        return None
    key = comparison.period_key(subscription.id, period.start)
    closed = closed_period(key, subscription.tenant, period, lines, subscription_id=subscription.id)
    tenant = get_tenant(tx, subscription.tenant)
    has_time_in_hand = bool(tenant.unused_seconds or tenant.paid_until)
    return replace(closed, is_carried_over=has_time_in_hand and period.ended_at < period.end)


def closed_period(
    key: str,
    pubkey: str,
    period: Period,
    lines: list[WorthLine],
    *,
    subscription_id: str | None = None,
    invoice_id: str | None = None,
) -> ClosedPeriod:
    stored = [asdict(line) for line in lines]
    times = (period.start, period.end, period.ended_at)
    return ClosedPeriod(key, pubkey, *times, total(lines), stored, subscription_id, invoice_id)
