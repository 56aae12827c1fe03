"""Reads an invoice from its backend, Stripe or our own books, and brings our row in line with the answer."""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import asdict, replace

from caravel_billing.base.clock import DAY, HOUR
from caravel_billing.config import Config
from caravel_billing.core.credit import stripe_transfers
from caravel_billing.core.invoices import replacements
from caravel_billing.core.invoices.lines import has_not_resumed
from caravel_billing.core.invoices.ownership import is_foreign
from caravel_billing.core.invoices.saving import return_coupons, save_invoice
from caravel_billing.core.invoices.stripe_tax import with_rates_named
from caravel_billing.core.tenants import hints
from caravel_billing.core.tenants.notify import alert_admins
from caravel_billing.core.tenants.pass_context import PassContext
from caravel_billing.gateways.invoice_backend import BackendRefused, RemoteInvoice
from caravel_billing.store import records as r
from caravel_billing.store.records import Invoice, PaymentMethod
from caravel_billing.store.transaction import Tx
from caravel_billing.store.usage_records import Statement

FRESH_SECONDS = 5

_REASONS_BY_REFERENCE: dict[str, r.InvoiceReason] = {
    "period": "adjustment",
    "increase": "increase",
    "order": "order",
}

Change = Callable[[Tx], object]


async def read_invoice(
    context: PassContext, invoice_id: str, *, then: Change = lambda tx: None
) -> RemoteInvoice | None:
    """Reads it from Stripe and stores it, and `then` makes a further change."""
    remote = await context.services.invoices.invoice(invoice_id)
    if remote is None:
        await context.write(_vanish, context.config, invoice_id)
        await context.write(then)
    else:
        await store_invoices(context, [remote], then=then)
    return remote


async def fresh_invoice(context: PassContext, invoice_id: str) -> Invoice | None:
    """The invoice as Stripe had it within the last moments; None once it is settled."""
    if context.now - context.read_at.get(invoice_id, 0) > FRESH_SECONDS:
        await read_invoice(context, invoice_id)
    return context.account.invoice(invoice_id)


async def read_invoices(context: PassContext, *, since: int = 0) -> list[RemoteInvoice]:
    """Reads and stores the tenant's invoices since then, and every one that we hold to be unsettled."""
    customer_id = context.tenant.stripe_customer_id
    listed = await context.services.stripe.invoices(customer_id, since=since) if customer_id else []
    await store_invoices(context, reversed(listed))
    for invoice_id in sorted({each.id for each in context.account.invoices} - {each.id for each in listed}):
        await read_invoice(context, invoice_id)
    return listed


async def store_invoices(
    context: PassContext, remotes: Iterable[RemoteInvoice], *, then: Change = lambda tx: None
) -> None:
    """Stores what Stripe has just answered. `then` follows in the same transaction."""
    answered = list(remotes)

    def store(tx: Tx) -> None:
        for remote in answered:
            _store(tx, context.config, context.pubkey, remote)
        then(tx)

    await context.write(store)
    context.read_at.update((each.id, context.now) for each in answered)


async def change_invoice(context: PassContext, invoice: Invoice, call: Awaitable[RemoteInvoice]) -> None:
    """Stores the answer to a call that changes it. A refusal is raised only if it is still as we knew it."""
    try:
        await store_invoices(context, [await call])
    except BackendRefused:  # most likely it has moved on without us
        await read_invoice(context, invoice.id)
        if context.account.invoice(invoice.id) == invoice:
            raise


def mirrored_invoice(tx: Tx, pubkey: str, remote: RemoteInvoice) -> Invoice:
    served = [line for line in remote.lines if not line.proration and not line.reference] or remote.lines
    return Invoice(
        id=remote.id,
        tenant=pubkey,
        customer=remote.customer_id or None,
        status=remote.status,
        reason=_reason(tx, remote),
        currency=remote.currency,
        amount_due=remote.amount_due,
        amount_remaining=remote.amount_remaining,
        period_start=min((line.period_start for line in served), default=remote.created_at),
        period_end=max((line.period_end for line in served), default=remote.created_at),
        created_at=remote.created_at,
        lines=[asdict(line) for line in remote.lines],
        subscription_id=remote.subscription_id,
        hosted_url=remote.hosted_url,
        held=remote.held,
        processing=remote.processing,
        credit_used=remote.credit_used,
        given_back=remote.given_back,
        tax=remote.tax,
        due_at=remote.due_at,
        failed_debit=remote.failed_debit,
        paid_at=remote.paid_at,
        payment_id=remote.payment_id,
        paid_by=_paid_by(tx, remote),
    )


def _store(tx: Tx, config: Config, pubkey: str, remote: RemoteInvoice) -> None:
    old = tx.get(Invoice, remote.id)
    if old and old.is_final:
        if remote.tax and not old.tax:  # version 0.1.0 stored none
            old = replace(old, tax=remote.tax)
            tx.save(old)
        _note_credit_notes(tx, config, old, remote.given_back)
        return
    is_replay = old is not None and old.status != "draft" and remote.status == "draft"  # none goes back
    if is_replay or remote.currency != config.billing.currency:
        return
    if is_foreign(tx, config, remote, old):
        if old and not old.missing:
            _disown(tx, config, old)
        return
    remote = with_rates_named(tx, remote)
    if remote.credit_used and remote.status != "void" and (old is None or old.status == "draft"):
        stripe_transfers.note_finalised(tx, pubkey, remote)
    if bounced := replacements.replaced_by(tx, remote):
        remote = replacements.standing_for(bounced, remote)
        save_invoice(tx, config, bounced, replace(bounced, withdrawn=True))
    ours = {name: getattr(old, name) for name in r.COLLECTION_FIELDS} if old else {}
    if old and old.customer is None:  # one of our own keeps its period, whatever its lines cover
        ours |= {"period_start": old.period_start, "period_end": old.period_end}
    new = replace(mirrored_invoice(tx, pubkey, remote), from_pause=_is_from_pause(tx, remote, old), **ours)
    if _is_lapsed_resumption(tx, new, remote.voided_at):
        new = replace(new, withdrawn=True)  # no one has forgiven the earlier time that it billed too
    save_invoice(tx, config, old, _with_failed_debit(old, new))


def _is_lapsed_resumption(tx: Tx, invoice: Invoice, voided_at: int | None) -> bool:
    """Stripe voids the invoice for resuming a paused subscription if it is not paid in 23 hours."""
    if voided_at is None or invoice.forgiven or not 23 * HOUR <= voided_at - invoice.created_at < DAY:
        return False
    subscription = tx.get(r.Subscription, invoice.subscription_id)
    return subscription is not None and has_not_resumed(invoice, subscription)


def _note_credit_notes(tx: Tx, config: Config, invoice: Invoice, noted: int) -> None:
    if noted <= invoice.given_back - invoice.taken_back:
        return
    if invoice.taken_back:  # the new one may be for a refund that is counted already
        hints.ask(tx, invoice.tenant, hints.CREDIT_NOTE, invoice.id)
    else:
        save_invoice(tx, config, invoice, replace(invoice, given_back=noted))


def _is_from_pause(tx: Tx, remote: RemoteInvoice, old: Invoice | None) -> bool:
    """Stripe's pause looks like our own hold, so it is decided at first sight. Finalising ends it."""
    if remote.status in ("open", "void") or remote.reference or not remote.subscription_id:
        return False
    if old:
        return old.from_pause and remote.status != "paid"
    if remote.from_pause is None:
        subscription = tx.get(r.Subscription, remote.subscription_id)
        return subscription is not None and subscription.collection_paused
    return remote.from_pause


def _with_failed_debit(old: Invoice | None, new: Invoice) -> Invoice:
    """A void that comes with the failure is Stripe's. One after we have seen the failure is a person's."""
    is_news = new.failed_debit is not None and (old is None or old.processing or not old.failed_debit)
    if is_news and new.status == "void" and new.subscription_id:
        # An increase needs no replacement, as the check of what is unbilled makes another.
        return replace(new, bounced=True, withdrawn=new.reason in r.FOR_AN_INCREASE)
    return replace(new, failed_debit=new.failed_debit or (old.failed_debit if old else None))


def _disown(tx: Tx, config: Config, invoice: Invoice) -> None:
    """Lets go of an invoice of someone else's subscription, which version 0.1.0 took for ours."""
    _vanish(tx, config, invoice.id)
    if invoice.held:
        text = (
            f"Invoice {invoice.id} is of {invoice.subscription_id}, which is not for relays, so billing now "
            "leaves it alone. Its automatic collection was turned off: turn that on again in Stripe."
        )
        alert_admins(tx, config, f"foreign:{invoice.id}", text, f"/tenants/{invoice.tenant}")


def _reason(tx: Tx, remote: RemoteInvoice) -> r.InvoiceReason:
    """A statement's draft is left alone, like any made by hand, until all its lines are on it."""
    if reason := _REASONS_BY_REFERENCE.get((remote.reference or "").partition(":")[0]):
        return reason
    statement = tx.get(Statement, remote.reference) if remote.reference else None
    return "statement" if statement and statement.invoice_id == remote.id else remote.reason


def _paid_by(tx: Tx, remote: RemoteInvoice) -> PaymentMethod | None:
    if remote.status != "paid":
        return None
    if remote.paid_by_card:
        return "card"
    if payment := tx.get(r.Payment, remote.payment_id):
        return payment.method
    return "outside" if remote.amount_due else "balance"


def _vanish(tx: Tx, config: Config, invoice_id: str) -> None:
    """Stripe does not know it: a draft was deleted, or the key is now another account's."""
    old = tx.get(Invoice, invoice_id)
    if old and old.status == "draft":
        return_coupons(tx, invoice_id)
        tx.remove(Invoice, r.invoices.c.id == invoice_id)
    elif old and old.status in r.OWED:
        save_invoice(tx, config, old, replace(old, status="void", missing=True))
