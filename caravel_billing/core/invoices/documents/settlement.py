"""What has become of a document since it was issued: how it was paid, and what corrects it."""

from dataclasses import dataclass

from caravel_billing.core.invoices.documents.reading import Issued, issued_for
from caravel_billing.store.document_records import Document
from caravel_billing.store.records import Invoice, Payment, Quote, quotes
from caravel_billing.store.transaction import Tx


@dataclass(frozen=True)
class Settlement:
    invoice: Invoice
    issued: Issued
    payment: Payment | None  # ours, which settled it
    quotes: list[Quote]  # all that were paid for it, oldest first


def settlement_of(tx: Tx, document: Document) -> Settlement:
    invoice = tx.get(Invoice, document.invoice_id)
    assert invoice
    payment = tx.get(Payment, invoice.payment_id) if invoice.paid_by != "card" else None
    paid = tx.find(
        Quote,
        (quotes.c.tenant == invoice.tenant) & (quotes.c.invoice_id == invoice.id),
        quotes.c.paid_at.is_not(None) & quotes.c.reversed_at.is_(None),
        order=[quotes.c.paid_at],
    )
    return Settlement(invoice, issued_for(tx, [invoice.id])[invoice.id], payment, paid)
