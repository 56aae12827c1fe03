"""Turns hints into reads. An event says only where to look, so its order and repeats do not matter."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from caravel_billing.core.collection import by_card, dunning, payment_order
from caravel_billing.core.invoices.mirror import read_invoice
from caravel_billing.core.subscriptions import card_refunds, mirror, reversals
from caravel_billing.core.tenants import hints
from caravel_billing.core.tenants.account import Account
from caravel_billing.core.tenants.pass_context import PassContext, Step
from caravel_billing.store.records import Hint, Invoice, Subscription, Tenant
from caravel_billing.store.transaction import Tx

_FAILURES = {"invoice.payment_failed", "invoice.payment_action_required"}


def steps(account: Account) -> Iterator[Step]:
    groups: dict[tuple[str, str], list[Hint]] = defaultdict(list)
    for hint in account.hints:
        subject = hint.type.rpartition(".")[0] or hint.type
        groups[hints.CHARGE if subject in ("charge.dispute", "refund") else subject, hint.object_id].append(
            hint
        )
    for (subject, object_id), group in groups.items():
        yield Step(f"look at {subject} {object_id}".strip(), partial(_handle, subject, group))


def _tells_nothing_new(event_type: str, invoice: Invoice | None) -> bool:
    """Most invoice events echo what we did ourselves, and Stripe rations reads."""
    if invoice is None:
        return False
    if invoice.is_final:
        return True
    return event_type == "invoice.created" or (
        event_type == "invoice.finalized" and invoice.status != "draft"
    )


async def _handle(subject: str, group: list[Hint], context: PassContext) -> None:
    object_id = group[0].object_id
    if subject == "invoice":
        await _look_at_invoice(context, object_id, group)
        return
    if subject == "customer.subscription":
        if any(each.id == object_id and each.ended_at is None for each in context.account.subscriptions):
            await mirror.read_subscription(context, object_id)
    elif subject in ("payment_method", "checkout.session"):  # completed means a card, never a payment
        await by_card.handle_new_card(context)
    elif subject == hints.CHARGE:
        await reversals.read_charge(context, object_id)
    elif subject == hints.CREDIT_NOTE:
        await reversals.recount(context, object_id)
    elif subject == hints.REFUND:
        await card_refunds.send(context, object_id)
    elif subject == hints.REFRESH:
        await mirror.refresh(context)

    def store(tx: Tx) -> None:
        if subject == hints.COLLECT:
            payment_order.request_rounds(tx, context.account, object_id)
        elif any(hint.type == "checkout.session.async_payment_succeeded" for hint in group):
            payment_order.request_rounds(tx, context.account)
        elif subject in (hints.REFRESH, hints.VERIFY, "customer"):
            tx.change(Tenant, context.pubkey, credit_unverified=True)
        hints.mark_handled(tx, group)

    await context.write(store)


async def _look_at_invoice(context: PassContext, invoice_id: str, group: list[Hint]) -> None:
    types = {hint.type for hint in group}
    known = context.account.invoice(invoice_id) or await context.services.db.read(Tx.get, Invoice, invoice_id)

    def store(tx: Tx) -> None:
        hints.mark_handled(tx, group)
        invoice = tx.get(Invoice, invoice_id)
        if invoice is None:
            return
        is_due = invoice.is_owed and (invoice.due_at or 0) <= tx.now
        if is_due and not invoice.processing and types & {*_FAILURES, "invoice.overdue"}:
            dunning.note_failure(tx, context.config, invoice)
        if is_due and "invoice.overdue" in types:
            tx.change(Invoice, invoice_id, overdue=True)
        # A subscription that we made and never heard back about shows itself by its invoice.
        if known is None and invoice.subscription_id and not tx.get(Subscription, invoice.subscription_id):
            hints.ask(tx, context.pubkey, hints.REFRESH)

    if all(_tells_nothing_new(each, known) for each in types):
        await context.write(store)
    else:
        await read_invoice(context, invoice_id, then=store)
