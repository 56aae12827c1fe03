"""Changes what a month's use is charged. An overcharge is undone wherever it has got to."""

from dataclasses import asdict, replace

from caravel_billing.base.clock import add_months, month_name
from caravel_billing.base.errors import Refused
from caravel_billing.base.money import MICROCENTS, minor_units
from caravel_billing.base.tax_rate import TaxRate
from caravel_billing.config import Config
from caravel_billing.core.credit import ledger
from caravel_billing.core.invoices.documents import credit_notes
from caravel_billing.core.usage.statement_lines import Item, meter_name
from caravel_billing.core.usage.statements import rebuild
from caravel_billing.gateways.invoice_backend import Line
from caravel_billing.store.credit_records import CASH, TaxCredit
from caravel_billing.store.records import Invoice
from caravel_billing.store.transaction import Tx
from caravel_billing.store.usage_records import Statement, Use, statements, uses

REFUND = "usage_refund"  # the type of ledger entry
# What an invoice billed does not come from `ledger.USAGE`, which says how far cash may be overdrawn.
BILLED_USAGE = "billed_usage"


class Corrections:
    """Those of one transaction, which has locked the tenants.

    With `refuse_unpaid`, an overcharge that is on an unpaid invoice raises `Refused`.
    """

    def __init__(self, tx: Tx, config: Config, *, refuse_unpaid: bool = False) -> None:
        self.tx = tx
        self.config = config
        self.returned_microcents = 0  # to cash, so far
        self.rebuilt: dict[str, Statement] = {}
        self._refuse_unpaid = refuse_unpaid

    def use_of(self, relay: str, meter: str, month: int, tenant: str) -> Use:
        found = self.tx.find(Use, uses.c.relay == relay, uses.c.meter == meter, uses.c.month == month)
        return found[0] if found else Use(relay, meter, month, tenant)

    def set_charge(self, use: Use, microcents: int) -> Use:
        """Stores `use` with that charge. A higher one waits for the next statement."""
        unstated = max(0, microcents - use.stated_microcents)
        prepaid = min(use.prepaid_microcents, unstated)
        self._return_to_cash(use, ledger.USAGE, use.prepaid_microcents - prepaid)
        waived = (
            self._unstate(use, use.stated_microcents - microcents)
            if microcents < use.stated_microcents
            else 0
        )
        new = replace(
            use,
            charged_microcents=microcents,
            stated_microcents=microcents - unstated,
            prepaid_microcents=prepaid,
            waived_microcents=use.waived_microcents + waived,
        )
        self.tx.put_all([new])
        return new

    def _unstate(self, use: Use, microcents: int) -> int:
        """Takes that much back from statements. Gives the part that was forgiven, and so is not repaid."""
        forgiven, unpaid, rates, billed_on = -use.waived_microcents, [], [], []
        theirs = (statements.c.tenant == use.tenant) & (statements.c.month >= use.month)
        for statement in self.tx.find(Statement, theirs, order=[statements.c.month.desc()]):
            if (item := _item_of(statement, use)) is None:
                continue
            invoice = self.tx.get(Invoice, statement.invoice_id) if statement.invoice_id else None
            if not self._may_be_rebuilt(statement):
                forgiven += _forgiven_microcents(statement, item, invoice)
                rates.append(_rate_of(statement, invoice))
                billed_on += [invoice] if invoice and invoice.status not in ("draft", "void") else []
                unpaid += [statement] if _is_unpaid(statement, invoice) else []
            elif part := min(microcents, item.microcents):
                self._take_off(statement.id, use, item, part)
                microcents -= part
        waived = min(microcents, max(0, forgiven))
        if microcents > waived and unpaid and self._refuse_unpaid:
            raise _on_unpaid_invoice(unpaid[0])
        rate = rates[0] if rates else None
        self._return_billed(use, microcents - waived, rate)
        if billed_on and (amount := minor_units(microcents - waived)):
            text = f"Correction of usage: {meter_name(use.meter)}"
            line = Line(text, -amount, use.month, add_months(use.month, 1)).at_rate(rate)
            credit_notes.add_correction(self.tx, self.config, billed_on[0], line, credit_notes.USAGE)
        return waived

    def _return_billed(self, use: Use, microcents: int, rate: TaxRate | None) -> None:
        """With the tax that its invoice put on it."""
        self._return_to_cash(use, BILLED_USAGE, microcents + (rate.on_top_of(microcents) if rate else 0))
        if rate and (tax := minor_units(rate.tax_in(microcents))):
            note = f"Credit for usage in {month_name(use.month)}"
            self.tx.add(TaxCredit(self.tx.new_id(f"{REFUND}:"), use.tenant, tax, self.tx.now, note))

    def _may_be_rebuilt(self, statement: Statement) -> bool:
        waits_for_window = statement.state == "issued" and not self.config.mode.bills_in_advance
        return waits_for_window or statement.state in ("frozen", "itemised", "held")

    def _take_off(self, statement_id: str, use: Use, item: Item, microcents: int) -> None:
        (statement,) = self.tx.find(Statement, statements.c.id == statement_id)  # its carry may have changed
        prepaid = min(microcents, item.prepaid_microcents)
        overdrawn = min(prepaid, statement.overdrawn_microcents)
        # Once a statement is issued or held, cash has had the overdraft back.
        self._return_to_cash(
            use, ledger.USAGE, prepaid - (overdrawn if statement.state in ("issued", "held") else 0)
        )
        less = replace(
            item,
            microcents=item.microcents - microcents,
            prepaid_microcents=item.prepaid_microcents - prepaid,
        )
        items = [asdict(less) if Item(**each) == item else each for each in statement.items]
        self.rebuilt[statement.id] = rebuild(
            self.tx, self.config, statement, items, statement.overdrawn_microcents - overdrawn
        )

    def _return_to_cash(self, use: Use, from_account: str, microcents: int) -> None:
        if microcents:
            self.returned_microcents += microcents
            ledger.post(
                self.tx,
                source=self.tx.new_id(f"{REFUND}:"),
                tenant=use.tenant,
                type=REFUND,
                from_account=from_account,
                to_account=CASH,
                amount_microcents=microcents,
                month=month_name(use.month),
            )


def _item_of(statement: Statement, use: Use) -> Item | None:
    items = (Item(**each) for each in statement.items)
    key = (use.relay, use.meter, use.month)
    return next((item for item in items if (item.relay, item.meter, item.month) == key), None)


def _forgiven_microcents(statement: Statement, item: Item, invoice: Invoice | None) -> int:
    if statement.state == "cancelled":
        return item.microcents
    overdrawn = min(item.prepaid_microcents, statement.overdrawn_microcents)
    billed = item.microcents - item.prepaid_microcents + overdrawn
    if invoice is None:
        return 0
    given_back, rate = invoice.given_back * MICROCENTS, _rate_of(statement, invoice)
    if rate and not rate.included:
        given_back -= replace(rate, included=True).tax_in(given_back)
    return billed if invoice.status == "void" else min(billed, given_back)


def _rate_of(statement: Statement, invoice: Invoice | None) -> TaxRate | None:
    lines = [Line(**each) for each in invoice.lines] if invoice and invoice.status != "void" else []
    theirs = (line.own_rate for line in lines if (line.reference or "").startswith(statement.id))
    return next(filter(None, theirs), None)


def _is_unpaid(statement: Statement, invoice: Invoice | None) -> bool:
    is_settled = invoice is not None and invoice.status in ("paid", "void")
    return statement.state in ("issued", "invoiced") and not is_settled


def _on_unpaid_invoice(statement: Statement) -> Refused:
    if statement.invoice_id is None:
        return Refused(
            f"That usage is on statement {statement.id}, whose invoice is being made. Try again once it is.",
            code="invoice-unpaid",
        )
    return Refused(
        f"That usage is on invoice {statement.invoice_id}, which is unpaid. Withdraw the report once it is "
        f"paid, or first forgive the whole invoice with `invoices void {statement.invoice_id}`.",
        code="invoice-unpaid",
    )
