"""Money in our hands goes onto its invoice or, where that no longer needs it, into the tenant's balance."""

from collections.abc import Iterator
from functools import partial

from caravel_billing.credit import spending
from caravel_billing.credit.receiving import keep_surplus
from caravel_billing.gateways.provider import ProviderRefused, RemoteInvoice
from caravel_billing.invoices.mirror import keep_invoices, read_invoice
from caravel_billing.money import MICROCENTS
from caravel_billing.store.records import OWED, Invoice, Payment, PaymentMethod, Quote, Tenant
from caravel_billing.store.transaction import Tx
from caravel_billing.tenants.account import Account
from caravel_billing.tenants.notify import notify
from caravel_billing.tenants.turn import Step, Turn


def steps(account: Account) -> Iterator[Step]:
    for payment in account.payments:
        invoice = account.invoice(payment.invoice_id)
        if not (invoice and invoice.processing):  # Stripe says how that ends, and then we know
            yield Step(f"settle invoice {payment.invoice_id}", partial(_apply, payment))


def receive(tx: Tx, quote: Quote, received_msats: int) -> None:
    """Accounts for every millisat that a quote brought in, at its locked rate."""
    left_microcents = quote.worth_microcents(received_msats)
    method: PaymentMethod = "wallet" if quote.kind == "auto" else "lightning"
    vouched = tx.get(Payment, quote.payment_hash)  # an admin saw these sats before our wallet did
    if vouched and vouched.state != "returned" and left_microcents >= vouched.amount * MICROCENTS:
        _confirm(tx, vouched, method)
        left_microcents -= vouched.amount * MICROCENTS
    elif quote.invoice_id and left_microcents >= quote.amount * MICROCENTS:
        payment = Payment(
            id=quote.payment_hash,
            tenant=quote.tenant,
            invoice_id=quote.invoice_id,
            method=method,
            amount=quote.amount,
            created_at=tx.now,
        )
        if tx.add_new(payment):  # an invoice takes one
            left_microcents -= quote.amount * MICROCENTS
    if quote.kind == "auto":
        tx.change(Tenant, quote.tenant, nwc_error=None)
    keep_surplus(tx, quote.tenant, f"quote:{quote.payment_hash}", left_microcents, quote.invoice_id)


def _confirm(tx: Tx, payment: Payment, method: PaymentMethod) -> None:
    """A payment by hand becomes the Lightning payment that it stood for."""
    tx.change(Payment, payment.id, method=method)
    invoice = tx.get(Invoice, payment.invoice_id)
    if invoice and invoice.paid_by == "hand":
        tx.change(Invoice, invoice.id, paid_by=method)
    if payment.state == "applied":
        _send_receipt(tx, payment)


def _send_receipt(tx: Tx, payment: Payment) -> None:
    notify(tx, payment.tenant, "receipt", payment.id, payment_id=payment.id)


async def _apply(payment: Payment, turn: Turn) -> None:
    remote = await read_invoice(turn, payment.invoice_id)
    if remote and remote.status in OWED and 0 < remote.amount_remaining <= payment.amount:
        if remote.processing:
            return
        if remote.amount_remaining < payment.amount:  # a credit note has lowered it
            await turn.write(_trim, payment, remote.amount_remaining)
            return
        try:
            remote = await turn.provider.mark_paid(remote.id, payment.id, key=turn.new_key())
        except ProviderRefused:
            remote = await read_invoice(turn, payment.invoice_id)
            if remote and remote.status in OWED:
                raise
        else:
            await keep_invoices(turn, [remote])
    await turn.write(_close, payment, remote)


def _close(tx: Tx, payment: Payment, remote: RemoteInvoice | None) -> None:
    if remote and remote.status == "paid" and remote.payment_id == payment.id and not remote.paid_by_card:
        tx.change(Payment, payment.id, state="applied")
        if payment.method != "hand":
            _send_receipt(tx, payment)
    else:
        _return(tx, payment)


def _return(tx: Tx, payment: Payment) -> None:
    tx.change(Payment, payment.id, state="returned")
    if payment.method == "balance":
        for part in spending.spent_on(tx, payment.invoice_id, "payment"):
            spending.give_back(tx, part)
    else:
        _keep_unused(tx, payment, f"payment:{payment.id}", payment.amount)


def _trim(tx: Tx, payment: Payment, amount: int) -> None:
    if payment.method == "balance":  # it is made again, for the new amount
        _return(tx, payment)
        return
    tx.change(Payment, payment.id, amount=amount)
    _keep_unused(tx, payment, f"payment:{payment.id}:{amount}", payment.amount - amount)


def _keep_unused(tx: Tx, payment: Payment, source: str, amount: int) -> None:
    if payment.method != "hand":  # that is only an admin's word: we hold nothing to keep
        keep_surplus(tx, payment.tenant, source, amount * MICROCENTS, payment.invoice_id)
