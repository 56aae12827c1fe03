"""Ending a subscription ourselves, and what follows when one has ended."""

from caravel_billing.core.collection import deadlines, dunning, quote_lookups
from caravel_billing.core.fair_bill.price_changes import note_new_period
from caravel_billing.core.invoices.mirror import change_invoice, read_invoice
from caravel_billing.core.subscriptions import mirror
from caravel_billing.core.tenants.account import get_tenant, load_account
from caravel_billing.core.tenants.pass_context import PassContext
from caravel_billing.store.records import Invoice, Subscription, SuspensionCause, Tenant
from caravel_billing.store.transaction import Tx


def cause_of_suspension(subscription: Subscription, first: Invoice | None) -> SuspensionCause | None:
    """What the end of the current subscription means for a tenant who still has paid relays."""
    has_run_out = subscription.goes_monthly and (subscription.ended_at or 0) >= subscription.period_end
    if subscription.ended_by_us or has_run_out or subscription.status == mirror.MISSING:
        return None
    if subscription.status == "canceled":
        return "cancelled"
    was_tried = first is not None and first.status != "paid" and first.was_left_unpaid
    return "first_invoice" if was_tried else None


async def void_first_invoice(subscription: Subscription, first: Invoice, context: PassContext) -> None:
    """Voids an unpaid first invoice, which ends its subscription. It neither suspends nor settles."""
    if await quote_lookups.may_be_paid(context, first.id):
        return
    if not subscription.ended_by_us:
        remote = await mirror.read_subscription(context, subscription.id)
        is_current = context.tenant.stripe_subscription_id == subscription.id
        if remote is None or remote.ended_at is not None or (is_current and remote.status != "incomplete"):
            await read_invoice(context, first.id)
            return
        await context.write(Tx.change, Subscription, subscription.id, ended_by_us=True)
    await change_invoice(context, first, context.services.invoices.void(first.id, key=context.new_key()))
    await mirror.read_subscription(context, subscription.id)


async def cancel(subscription: Subscription, context: PassContext) -> None:
    remote = await mirror.read_subscription(context, subscription.id)
    if remote is None or remote.ended_at is not None:
        return
    current = context.account.subscription
    # Someone may have paused it, or added an item, since it was last read.
    if (
        current
        and current.id == remote.id
        and (current.status, current.items) != (subscription.status, subscription.items)
    ):
        return
    await mirror.save_subscription(context, await context.services.stripe.cancel_subscription(remote.id))


async def cancel_unpaid(subscription: Subscription, context: PassContext) -> None:
    """Stripe has given up on it, so what it is owed is overdue."""
    remote = await mirror.read_subscription(context, subscription.id)
    if remote is None or remote.status != "unpaid":
        return
    await mirror.read_recent_invoices(context)

    def mark_overdue(tx: Tx) -> None:
        for invoice in context.account.owed:
            if invoice.subscription_id == subscription.id:
                tx.change(Invoice, invoice.id, overdue=True)

    await context.write(mark_overdue)
    await cancel(context.account.subscription or subscription, context)


def give_up(tx: Tx, pubkey: str) -> None:
    """The current subscription is no longer theirs, so a later step cancels it."""
    if subscription_id := get_tenant(tx, pubkey).stripe_subscription_id:
        tx.change(Subscription, subscription_id, ended_by_us=True)
        tx.change(Tenant, pubkey, stripe_subscription_id=None)
        note_new_period(tx, pubkey)


async def forget_ended(subscription: Subscription, context: PassContext) -> None:
    """Forgets the current subscription, which has ended or whose first invoice is void."""
    await mirror.read_recent_invoices(context)
    # A database restored from a backup can hold one that we have since replaced.
    leaving = {subscription.id} | {each.id for each in context.account.subscriptions if each.ended_by_us}
    successors = [each for each in await mirror.find_subscriptions(context) if each.id not in leaving]

    def forget(tx: Tx) -> None:
        account = load_account(tx, context.pubkey)
        tx.change(Tenant, context.pubkey, stripe_subscription_id=None)
        note_new_period(tx, context.pubkey)
        if subscription.ended_at is None:  # voiding should have ended it; now it is ours to cancel
            tx.change(Subscription, subscription.id, ended_by_us=True)
        for remote in successors:
            mirror.store_subscription(tx, context.config, context.pubkey, remote)
        cause = cause_of_suspension(subscription, account.first_invoice)
        if cause and not successors and deadlines.is_served_on_trust(context.config, account):
            dunning.suspend(tx, context.config, context.pubkey, cause)

    await context.write(forget)
