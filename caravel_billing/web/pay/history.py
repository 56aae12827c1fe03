"""Settled invoices, and what paid each."""

from collections import Counter
from dataclasses import dataclass

from caravel_billing.store.credit_records import CASH, Spending, spendings
from caravel_billing.store.records import Invoice, invoices
from caravel_billing.store.transaction import Tx
from caravel_billing.store.usage_records import Statement
from caravel_billing.web.pay.usage import statements_by_invoice


@dataclass(frozen=True)
class PastInvoice:
    amount: int  # before any credit
    currency: str
    created_at: int
    is_void: bool
    shares: dict[str, int]  # by `coupon` or payment method, in the order they were spent
    statement: Statement | None  # where it billed usage


def read_history(tx: Tx, pubkey: str) -> list[PastInvoice]:
    """Newest first."""
    settled = invoices.c.status.in_(("paid", "void")) & ~invoices.c.missing
    found = tx.find(Invoice, invoices.c.tenant == pubkey, settled, order=[invoices.c.created_at.desc()])
    of_coupons = (spendings.c.account != CASH) & (spendings.c.state == "placed")
    spent: Counter[tuple[str | None, str]] = Counter()
    for each in tx.find(Spending, spendings.c.tenant == pubkey, of_coupons):
        spent[each.invoice_id, each.kind] += each.amount
    stated = statements_by_invoice(tx, pubkey, found)
    return [
        _past(each, spent[each.id, "line"], spent[each.id, "payment"], stated.get(each.id)) for each in found
    ]


def _past(
    invoice: Invoice, coupon_lines: int, coupon_payments: int, statement: Statement | None
) -> PastInvoice:
    """Lines and Stripe credit came off before `amount_due`; a coupon's payment is a part of it."""
    if invoice.paid_by != "balance":
        coupon_payments = 0
    shares = Counter(coupon=coupon_lines + coupon_payments, balance=max(0, invoice.credit_used))
    shares[invoice.paid_by or "unknown"] += invoice.amount_due - coupon_payments
    return PastInvoice(
        shares.total(), invoice.currency, invoice.created_at, invoice.status == "void", +shares, statement
    )
