"""Our copy of each Stripe invoice, and what follows when its status changes."""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import asdict, replace

from sqlalchemy import bindparam, select

from caravel_billing.config import Config
from caravel_billing.core.credit import spending, stripe_transfers
from caravel_billing.core.invoices import replacements
from caravel_billing.core.invoices.attempts import end_attempt
from caravel_billing.core.invoices.documents.following import follow_invoice
from caravel_billing.core.invoices.ownership import is_foreign
from caravel_billing.core.invoices.stripe_tax import with_rates_named
from caravel_billing.core.tenants import activity, hints
from caravel_billing.core.tenants.account import get_tenant, load_account
from caravel_billing.core.tenants.notify import alert_admins, notify
from caravel_billing.core.tenants.pass_context import PassContext
from caravel_billing.gateways.invoice_backend import BackendRefused, RemoteInvoice
from caravel_billing.store import records as r
from caravel_billing.store.credit_records import Spending
from caravel_billing.store.query import Query
from caravel_billing.store.records import Invoice, PaymentMethod, Tenant
from caravel_billing.store.transaction import Tx
from caravel_billing.store.usage_records import Statement

FRESH_SECONDS = 5

_REASONS_BY_REFERENCE: dict[str, r.InvoiceReason] = {
    "period": "adjustment",
    "increase": "increase",
    "order": "order",
}
_ACTIVITIES = {
    "open": "invoice_opened",
    "paid": "invoice_paid",
    "void": "invoice_voided",
    "closed": "invoice_closed",
}
_LIVE_ATTEMPTS = Query(
    select(r.attempts).where(r.attempts.c.invoice_id == bindparam("invoice"), r.attempts.c.ended_at.is_(None))
)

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


def save_invoice(tx: Tx, config: Config, old: Invoice | None, new: Invoice) -> None:
    """Every change of an invoice's status goes through here."""
    if old is None:
        tx.add(new)
    elif new != old:
        tx.save(new)
    for line in new.lines if old is None or old.lines != new.lines else ():
        if line["reference"]:
            tx.change(Spending, line["reference"], invoice_id=new.id)
    if old is None or _what_is_kept(new) != _what_is_kept(old):
        _ask_for_comparison(tx, new, was_given_back=old is not None and old.given_back > 0)
    follow_invoice(tx, config, old, new)
    before = old.status if old else "draft"
    if new.status == before:
        return
    if new.credit_used and (before == "draft" or new.status == "void"):
        tx.change(Tenant, new.tenant, credit_unverified=True)
    if new.status == "void" and not new.missing:
        if before != "draft" and new.customer and new.credit_used > 0:
            stripe_transfers.note_handed_back(tx, new.tenant, new.customer, new.credit_used)
        _return_coupons(tx, new.id)  # cash went to the customer balance, which Stripe gives back by itself
    if before == "draft" and new.status != "open":
        _record(tx, "invoice_opened", new)
    if new.status in _ACTIVITIES:
        _record(tx, _ACTIVITIES[new.status], new)
    if new.status == "open" and (new.due_at or 0) > tx.now:
        notify(tx, new.tenant, "invoice_issued", new.id, invoice_id=new.id)
    if new.status in r.SETTLED:
        _settled(tx, new)


def withdraw_order_invoice(tx: Tx, pubkey: str) -> None:
    """Something that it billed is no longer wanted. Whatever else still waits gets a new one."""
    invoice = load_account(tx, pubkey).increase_invoice
    if invoice and invoice.reason == "order":
        tx.change(Invoice, invoice.id, withdrawn=True)
    tx.change(Tenant, pubkey, unbilled_unchecked=True)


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
    if remote.currency != config.billing.currency:
        return
    if is_foreign(tx, config, remote, old):
        if old and not old.missing:
            _disown(tx, config, old)
        return
    remote = with_rates_named(tx, remote)
    if bounced := replacements.replaced_by(tx, remote):
        remote = replacements.standing_for(bounced, remote)
        save_invoice(tx, config, bounced, replace(bounced, withdrawn=True))
    ours = {name: getattr(old, name) for name in r.COLLECTION_FIELDS} if old else {}
    if old and old.customer is None:  # one of our own keeps its period, whatever its lines cover
        ours |= {"period_start": old.period_start, "period_end": old.period_end}
    new = replace(mirrored_invoice(tx, pubkey, remote), from_pause=_is_from_pause(tx, remote, old), **ours)
    save_invoice(tx, config, old, _with_failed_debit(old, new))


def _note_credit_notes(tx: Tx, config: Config, invoice: Invoice, noted: int) -> None:
    if noted <= invoice.given_back - invoice.taken_back:
        return
    if invoice.taken_back:  # the new one may be for a refund that is counted already
        hints.ask(tx, invoice.tenant, hints.CREDIT_NOTE, invoice.id)
    else:
        save_invoice(tx, config, invoice, replace(invoice, given_back=noted))


def _is_from_pause(tx: Tx, remote: RemoteInvoice, old: Invoice | None) -> bool:
    """It is decided at first sight, before we can have held it, and ends when someone opens it."""
    if remote.status == "paid":
        return old is None and bool(remote.from_pause)
    if remote.status not in ("draft", "uncollectible") or remote.reference or not remote.subscription_id:
        return False
    if old:
        return old.from_pause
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
    """Version 0.1.0 took it for ours."""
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
        _return_coupons(tx, invoice_id)
        tx.remove(Invoice, r.invoices.c.id == invoice_id)
    elif old and old.status in r.OWED:
        save_invoice(tx, config, old, replace(old, status="void", missing=True))


def _return_coupons(tx: Tx, invoice_id: str) -> None:
    for line in spending.spent_on(tx, invoice_id, "line"):
        spending.return_credit(tx, line)


def _what_is_kept(invoice: Invoice) -> tuple[object, ...]:
    return (
        invoice.status in r.SETTLED,
        invoice.given_back,
        invoice.from_pause,
        invoice.bounced and invoice.withdrawn,
    )


def _ask_for_comparison(tx: Tx, invoice: Invoice, *, was_given_back: bool) -> None:
    """A renewal ends a period, and what becomes of an invoice changes what was kept for its periods."""
    ids = {invoice.subscription_id, *(line["subscription_id"] for line in invoice.lines)}
    if was_given_back or invoice.given_back or invoice.status == "void":
        # The rest of a period that a suspension cut short is on a later subscription.
        resumed = (each for each in tx.of_tenant(r.Subscription, invoice.tenant) if each.resumed_period_start)
        corrected = {part for line in invoice.lines for part in (line["reference"] or "").split(":")}
        ids |= {x.id for x in resumed if (x.started_at or 0) >= invoice.created_at or x.id in corrected}
    for subscription_id in sorted(filter(None, ids)):
        tx.change(r.Subscription, subscription_id, comparison_due=True)


def _settled(tx: Tx, invoice: Invoice) -> None:
    for attempt in tx.load(r.Attempt, _LIVE_ATTEMPTS, {"invoice": invoice.id}):
        end_attempt(tx, attempt, "paid" if attempt.method == invoice.paid_by else "superseded")
    if invoice.status == "void" and invoice.reason == "first":
        return  # it forgives nothing: the time on its relays was never paid for
    if invoice.reason in r.FOR_AN_INCREASE:
        tx.change(Tenant, invoice.tenant, unbilled_unchecked=True)
    if (
        invoice.status == "void"
        and invoice.reason == "renewal"
        and not (invoice.withdrawn or invoice.forgiven)
    ):
        # Time that a void forgave is not in hand, unless an admin has given them the rest of it.
        tx.change(Tenant, invoice.tenant, unused_seconds=None)
    tenant = get_tenant(tx, invoice.tenant)
    # Credit that was only lent back and forth between subscriptions buys no further 23 hours.
    pays = invoice.reason == "renewal" or (invoice.reason == "first" and invoice.amount_due > 0)
    if pays and invoice.status == "paid" and (invoice.paid_at or tx.now) >= (tenant.first_round_at or 0):
        tx.change(Tenant, tenant.pubkey, first_round_at=None)
    if invoice.status == "paid" and (tenant.unknown_until or tx.now) < tx.now:
        tx.change(Tenant, tenant.pubkey, unknown_until=None)
    if tenant.past_due_at is not None and not any(x.is_owed for x in tx.of_tenant(Invoice, tenant.pubkey)):
        tx.change(Tenant, tenant.pubkey, past_due_at=None)


def _record(tx: Tx, activity_type: str, invoice: Invoice) -> None:
    paid_by = {"paid_by": invoice.paid_by} if activity_type == "invoice_paid" else {}
    amount = {"amount_due": invoice.amount_due, "currency": invoice.currency}
    activity.record(tx, invoice.tenant, activity_type, "invoice", invoice.id, at=None, **amount, **paid_by)
