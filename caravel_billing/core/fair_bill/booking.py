"""Books the difference between a period's bill and its worth: as an invoice line, as cash, or on a coupon."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from functools import partial

from caravel_billing.base.clock import dates_in_words
from caravel_billing.base.money import MICROCENTS, format_amount, half_up
from caravel_billing.config import Config
from caravel_billing.core.credit import ledger, spending
from caravel_billing.core.credit.receiving import REVERSAL
from caravel_billing.core.fair_bill import comparison
from caravel_billing.core.fair_bill.comparison import Charges
from caravel_billing.core.fair_bill.periods import Standing
from caravel_billing.core.invoices.documents import credit_notes
from caravel_billing.gateways.invoice_backend import Line
from caravel_billing.store.credit_records import CASH, Spending, TaxCredit
from caravel_billing.store.records import Invoice
from caravel_billing.store.transaction import Tx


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


def with_coupons_repaid(tx: Tx, config: Config, standing: Standing) -> Standing:
    """A coupon gets back its share of the credit: else off and on would make credit that never expires."""
    returned, charges = dict(standing.closed.returned), standing.charges
    # Time that is carried over is still to be served, and its credit pays for it whenever the coupon expires.
    credit = 0 if standing.closed.is_carried_over else standing.comparison.credit
    for part in _coupon_parts(tx, charges) if credit else ():
        paid = part.amount * charges.paid_shares[part.invoice_id or ""]
        # A coupon that came after its invoice was issued has paid the tax too, and gets that back.
        if paid_tax := part.kind == "payment":
            paid /= 1 + charges.tax_on_top
        due = half_up(credit * paid / max(Fraction(charges.kept), paid))
        before = returned.get(part.id) or _returned_by_first_version(tx, part)
        if due > before:
            more, occasion = due - before, f"{standing.closed.start}:{due}"
            period = (standing.closed.start, standing.closed.end)
            line = charges.taxed(Line("Unused time, returned to the coupon that paid for it", -more, *period))
            spending.return_unused(tx, part, more - line.tax if paid_tax else more, occasion)
            if paid_tax and (invoice := tx.get(Invoice, part.invoice_id)):
                note_tax_credit(tx, f"{part.id}:{occasion}", standing, more)
                credit_notes.add_correction(tx, config, invoice, line, part.id)
        returned[part.id] = max(due, before)
    return replace(standing, closed=replace(standing.closed, returned=returned))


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


def _billed(invoice: Invoice) -> int:
    return sum(max(0, line["amount"]) for line in invoice.lines)


def _coupon_parts(tx: Tx, charges: Charges) -> Iterator[Spending]:
    for invoice_id, share in charges.paid_shares.items():
        parts = spending.spent_on(tx, invoice_id, "line", "payment") if share else []
        yield from (part for part in parts if part.account != CASH)


def _returned_by_first_version(tx: Tx, part: Spending) -> int:
    entry = ledger.entry_of(tx, f"unserved:{part.id}")
    return entry.amount_microcents // MICROCENTS if entry else 0
