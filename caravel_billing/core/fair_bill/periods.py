"""A subscription's ended periods: storing the worth of each, and where each stands."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from functools import partial

from caravel_billing.base.clock import dates_in_words
from caravel_billing.base.money import MICROCENTS, format_amount, half_up
from caravel_billing.config import Config
from caravel_billing.core.credit import ledger, spending
from caravel_billing.core.credit.receiving import REVERSAL
from caravel_billing.core.fair_bill import comparison
from caravel_billing.core.fair_bill.comparison import Charges, Comparison
from caravel_billing.core.fair_bill.price_history import load_price_history
from caravel_billing.core.fair_bill.service_record import FOREVER, load_service_record
from caravel_billing.core.fair_bill.worth import Period, WorthLine, total, worth_of
from caravel_billing.core.invoices.documents import credit_notes
from caravel_billing.core.tenants.account import get_tenant
from caravel_billing.gateways.invoice_backend import Line
from caravel_billing.store.credit_records import CASH, Spending, TaxCredit
from caravel_billing.store.order_records import Order
from caravel_billing.store.period_records import ClosedPeriod
from caravel_billing.store.records import Invoice, Subscription
from caravel_billing.store.reversal_records import Reversal
from caravel_billing.store.transaction import Tx

SINCE = "fair_bill_since"  # the setting that holds when this database was first billed by worth
UNRECORDED = "Before this billing system"


@dataclass(frozen=True)
class Standing:
    closed: ClosedPeriod
    charges: Charges
    is_old: bool  # it ended under version 0.1.0, so at most its unused time is credited
    is_paused: bool  # collection is, so no increase is billed meanwhile
    spent_credit: int = 0  # that they had spent before an admin's refund, which therefore leaves it to them

    @property
    def credit_left(self) -> int:
        """Like any credit, it comes only out of money that we kept. A refund is of a whole invoice."""
        return min(self.spent_credit, max(0, self.charges.kept + self.charges.kept_for_others))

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
        """A difference to be billed is then only credit that they are no longer due."""
        return self.charges.was_paid_back and self.comparison.worth <= self.charges.charged


def invoices_for(tx: Tx, subscription: Subscription) -> list[Invoice]:
    """All of its tenant's, as the comparison must see them."""
    return comparison.without_foreign_items(subscription, tx.of_tenant(Invoice, subscription.tenant))


def standings(
    tx: Tx, config: Config, subscription: Subscription, *, supposing: Invoice | None = None
) -> list[Standing]:
    """For each of its periods that has ended. One that is not stored yet is worked out as of now."""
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
        comparison.carry_over(charges, its_charges, closed.worth, _spent_credit(tx, closed, invoices))
    return charges


def _spent_credit(tx: Tx, closed: ClosedPeriod, invoices: Sequence[Invoice]) -> int:
    refunds = tx.of_tenant(Reversal, closed.tenant) if any(each.taken_back for each in invoices) else []
    return sum(each.spent_credit.get(closed.id, 0) for each in refunds if each.undone_at is None)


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


def with_coupons_repaid(tx: Tx, config: Config, standing: Standing) -> Standing:
    """A coupon gets back its share of the credit: else off and on would make credit that never expires."""
    returned, charges = dict(standing.closed.returned), standing.charges
    # Time that is carried over is still to be served, and its credit pays for it whenever the coupon expires.
    credit = 0 if standing.closed.is_carried_over else standing.comparison.credit
    for part in _coupon_parts(tx, charges) if credit else ():
        paid = part.amount * charges.paid_shares[part.invoice_id or ""]
        # A coupon that came after its invoice was issued has paid the tax too, and gets that back.
        rate = charges.rate if part.kind == "payment" else None
        if rate and not rate.included:
            paid /= 1 + Fraction(rate.percent) / 100
        due = half_up(credit * paid / max(Fraction(charges.kept), paid))
        before = returned.get(part.id) or _returned_by_first_version(tx, part)
        if due > before:
            more, occasion = due - before, f"{standing.closed.start}:{due}"
            spending.return_unused(tx, part, more + (rate.on_top_of(more) if rate else 0), occasion)
            note_tax_credit(tx, f"{part.id}:{occasion}", standing, more if rate else 0)
            if part.kind == "payment" and (invoice := tx.get(Invoice, part.invoice_id)):
                period = (standing.closed.start, standing.closed.end)
                line = Line("Unused time, returned to the coupon that paid for it", -more, *period)
                credit_notes.add_correction(tx, config, invoice, line.at_rate(rate), part.id)
        returned[part.id] = max(due, before)
    return replace(standing, closed=replace(standing.closed, returned=returned))


def correction(config: Config, standing: Standing) -> Line:
    """The line that bills or credits its difference."""
    closed, charges, amount = standing.closed, standing.charges, standing.comparison.difference
    text, reference = _description(config, standing), comparison.CORRECTION + closed.id
    return charges.taxed(Line(text, amount, closed.start, closed.end, reference=reference))


def settle_in_cash(tx: Tx, config: Config, standing: Standing) -> None:
    """Books a correction on the tenant's balance, and on no invoice."""
    line = correction(config, standing)
    closed = replace(standing.closed, credited_in_cash=standing.closed.credited_in_cash - line.amount)
    tx.put_all([closed])
    match_credit_notes(tx, config, replace(standing, closed=closed))
    source = tx.new_id(f"{line.reference}:")
    note_tax_credit(tx, source, standing, -line.amount)
    ledger.post(
        tx,
        source=source,
        tenant=closed.tenant,
        type="refund" if line.amount < 0 else REVERSAL,
        from_account=ledger.CORRECTIONS,
        to_account=CASH,
        amount_microcents=-(line.amount + line.tax) * MICROCENTS,
        reason=line.description,
    )


def match_credit_notes(tx: Tx, config: Config, standing: Standing) -> None:
    """Whatever a period has put on the tenant's balance, or taken back from it, is on a numbered note."""
    closed, charges = standing.closed, standing.charges
    noted, invoice_id = credit_notes.credited_for(tx, closed.tenant, closed.id)
    amount = noted - closed.credited - closed.credited_in_cash
    # The invoice that billed most of it; a period that was resumed has none, and was paid for on the latest.
    paid = [each for each in tx.of_tenant(Invoice, closed.tenant) if each.status == "paid"] if amount else []
    if paid:
        invoice = max(
            paid,
            key=lambda x: (x.id == invoice_id, charges.paid_shares.get(x.id, 0) * _billed(x), x.created_at),
        )
        text = "Unused time in this period" if amount < 0 else "Credit for unused time, taken back"
        line = charges.taxed(Line(text, amount, closed.start, closed.end))
        credit_notes.add_correction(tx, config, invoice, line, closed.id)


def _billed(invoice: Invoice) -> int:
    return sum(max(0, line["amount"]) for line in invoice.lines)


def note_tax_credit(tx: Tx, source: str, standing: Standing, credit: int) -> None:
    """For reports, once for each source. `credit` is without any tax on top."""
    closed, rate = standing.closed, standing.charges.rate
    if rate and (tax := rate.tax_in(credit)):
        note = f"Credit for {dates_in_words(closed.start, closed.end)}"
        tx.add_new(TaxCredit(source, closed.tenant, tax, tx.now, note))


def _description(config: Config, standing: Standing) -> str:
    closed, charges, found = standing.closed, standing.charges, standing.comparison
    dates, money = (
        dates_in_words(closed.start, closed.ended_at),
        partial(format_amount, currency=config.billing.currency),
    )
    billed = charges.net - closed.credited - closed.credited_in_cash
    if found.difference > 0 and found.worth <= charges.charged:
        if closed.returned:
            return f"{dates}: credit for unused time, moved to the coupon that paid for it"
        if charges.forgiven or charges.unpaid:
            return f"{dates}: no credit for unused time that was not paid for"
    what = "Unused time" if found.difference < 0 else "Service"
    return f"{what}, {dates}: you were served {money(found.worth)}, and billed {money(billed)}"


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


def _coupon_parts(tx: Tx, charges: Charges) -> Iterator[Spending]:
    for invoice_id, share in charges.paid_shares.items():
        parts = spending.spent_on(tx, invoice_id, "line", "payment") if share else []
        yield from (part for part in parts if part.account != CASH)


def _returned_by_first_version(tx: Tx, part: Spending) -> int:
    entry = ledger.entry_of(tx, f"unserved:{part.id}")
    return entry.amount_microcents // MICROCENTS if entry else 0
