"""Our copy of a tenant's subscriptions, and finding the ones that the database does not know."""

from dataclasses import asdict, replace

from sqlalchemy import func, select

from caravel_billing.base.clock import DAY
from caravel_billing.config import Config
from caravel_billing.core.fair_bill.price_changes import note_new_period
from caravel_billing.core.invoices.mirror import read_invoice, read_invoices
from caravel_billing.core.subscriptions.items import plan_of, stored_items
from caravel_billing.core.tenants.account import get_tenant
from caravel_billing.core.tenants.pass_context import PassContext
from caravel_billing.gateways.invoice_backend import RemoteInvoice
from caravel_billing.gateways.stripe.values import ENDED, RemoteSubscription, StripeNotFound
from caravel_billing.store.records import SETTLED, Invoice, Subscription, Tenant, invoices
from caravel_billing.store.transaction import Tx
from caravel_billing.store.work_records import Intent
from caravel_billing.work import intents

MISSING = "missing"  # the status of a subscription that Stripe does not know
LOOK_BACK_SECONDS = 62 * DAY


def creation_purpose(pubkey: str) -> str:
    """Names the intent that is stored while their subscription is being made."""
    return f"subscription:{pubkey}"


def mirrored(
    config: Config, pubkey: str, remote: RemoteSubscription, old: Subscription | None
) -> Subscription:
    known = stored_items(old)
    has_ended = remote.status in ENDED
    # An archived price gives its key to the one that replaces it, and is still right for those who have it.
    keys = {item.price_id: item.lookup_key for item in known}
    items = [
        replace(
            item, plan=plan_of(config, item, known), lookup_key=item.lookup_key or keys.get(item.price_id)
        )
        for item in remote.items
    ]
    foreign = dict(old.foreign_prices if old else {}) | {
        item.id: item.price_id for item in items if not item.plan
    }
    own_prices = {item.price_id for item in items if item.plan}
    has_resumed = old is not None and old.collection_paused and not remote.collection_paused
    return Subscription(
        id=remote.id,
        tenant=pubkey,
        status=remote.status,
        items=[asdict(item) for item in items],
        period_end=remote.period_end,
        anchor=remote.anchor,
        ended_at=(remote.ended_at or remote.created_at) if has_ended else None,
        ended_by_us=remote.cancelled_by_us or (old is not None and old.ended_by_us),
        comparison_due=(old is not None and old.comparison_due)
        or (has_ended and not (old and old.ended_at))
        or has_resumed,
        started_at=remote.created_at,
        resumed_period_start=remote.resumed_period and remote.resumed_period[0],
        resumed_period_seconds=remote.resumed_period and remote.resumed_period[1],
        interval=remote.interval,
        goes_monthly=remote.goes_monthly,
        collection_paused=remote.collection_paused,
        was_paused=remote.status == "paused" or (old is not None and old.was_paused),
        foreign_prices={item: price for item, price in foreign.items() if price not in own_prices},
        own_tax=remote.own_tax.key if remote.own_tax else None,
        has_foreign_tax=remote.has_foreign_tax,
        tax_tried_at=old.tax_tried_at if old else None,
    )


def store_subscription(tx: Tx, config: Config, pubkey: str, remote: RemoteSubscription) -> None:
    """Where the tenant has no current one, a live one that we are not ending becomes that."""
    old = tx.get(Subscription, remote.id)
    if old and old.status in ENDED:
        return
    new = mirrored(config, pubkey, remote, old)
    intent = tx.get(Intent, creation_purpose(pubkey))
    # One that had ended before we asked is not the answer, which may still be on its way.
    is_ordered = intent is not None and (new.ended_at or tx.now) >= intents.stored_at(intent)
    if old is None:
        # They were given days while it was on its way, so its first invoice must not stand.
        if is_ordered and not new.resumed_period_start and get_tenant(tx, pubkey).has_days_in_hand(tx.now):
            new = replace(new, ended_by_us=True)
        tx.add(replace(new, comparison_due=True))  # its invoices may have come first
    elif new != old:
        tx.save(new)
    if old and old.collection_paused and not new.collection_paused:
        tx.change(Tenant, pubkey, unbilled_unchecked=True)
    current = tx.get(Subscription, get_tenant(tx, pubkey).stripe_subscription_id)
    if new.ended_at is None and not new.ended_by_us and current is None:
        tx.change(Tenant, pubkey, stripe_subscription_id=remote.id, paid_until=None)
        note_new_period(tx, pubkey)
        _take_interval(tx, get_tenant(tx, pubkey), new, is_ordered=is_ordered)
    if old is None and is_ordered:
        intents.forget(tx, creation_purpose(pubkey))


def _take_interval(tx: Tx, tenant: Tenant, adopted: Subscription, *, is_ordered: bool) -> None:
    """If we ordered it, they have chosen again since. Otherwise this database is from a backup."""
    if tenant.interval != adopted.interval:
        chosen = tenant.interval if is_ordered and tenant.next_interval is None else None
        tx.change(
            Tenant,
            tenant.pubkey,
            interval=adopted.interval,
            next_interval=chosen,
            old_prices={},
            reprice_at=tx.now,
        )


async def save_subscription(context: PassContext, remote: RemoteSubscription) -> None:
    was_paused = any(
        each.id == remote.id and each.collection_paused for each in context.account.subscriptions
    )
    if was_paused and not remote.collection_paused:
        await read_recent_invoices(context)  # while our copy can still tell that they are from the pause
    await context.write(store_subscription, context.config, context.pubkey, remote)


async def read_subscription(context: PassContext, subscription_id: str) -> RemoteSubscription | None:
    remote = await context.services.stripe.subscription(subscription_id)
    if remote is None:
        await context.write(Tx.change, Subscription, subscription_id, status=MISSING, ended_at=context.now)
    else:
        await save_subscription(context, remote)
    return remote


async def find_subscriptions(context: PassContext) -> list[RemoteSubscription]:
    """The live ones that are ours; first the one to keep, should there be several."""
    customer_id, found = context.tenant.stripe_customer_id, []
    if customer_id is None:
        return []
    try:
        async for page in context.services.stripe.live_subscriptions(customer_id):
            found += page
    except StripeNotFound:
        return []
    known = {each.id for each in context.account.subscriptions}
    ours = [each for each in found if each.tenant in context.tenant.keys or each.id in known]
    return sorted(ours, key=lambda each: (each.status == "incomplete", each.created_at))


async def read_recent_invoices(context: PassContext) -> list[RemoteInvoice]:
    latest = select(func.max(invoices.c.created_at)).where(invoices.c.tenant == context.pubkey)
    latest_at = await context.services.db.read(Tx.scalar, latest)
    return await read_invoices(context, since=max(0, (latest_at or 0) - LOOK_BACK_SECONDS))


def _waiting_since_a_pause(tx: Tx, pubkey: str) -> list[Invoice]:
    """The account leaves these out, but a person can finalise or void one at any time."""
    return tx.find(
        Invoice, invoices.c.tenant == pubkey, invoices.c.from_pause, invoices.c.status.not_in(SETTLED)
    )


async def refresh(context: PassContext) -> None:
    """Reads all that Stripe has for this tenant, and adopts what is ours."""
    live = await find_subscriptions(context)
    # Invoices first: after a crash here, a subscription that is known has them too.
    recent = await read_recent_invoices(context)
    for invoice in await context.services.db.read(_waiting_since_a_pause, context.pubkey):
        if all(each.id != invoice.id for each in recent):
            await read_invoice(context, invoice.id)
    for remote in live:
        await save_subscription(context, remote)
    listed = {each.id for each in live}
    for subscription in context.account.subscriptions:
        if subscription.ended_at is None and subscription.id not in listed:
            await read_subscription(context, subscription.id)
    # One that ended before we had heard of it may still have been paid for.
    for subscription_id in sorted({each.subscription_id for each in recent if each.subscription_id} - listed):
        if await context.services.db.read(Tx.get, Subscription, subscription_id) is None:
            ended = await context.services.stripe.subscription(subscription_id)
            if ended and ended.tenant in context.tenant.keys:
                await save_subscription(context, ended)


async def latest_subscription(context: PassContext) -> RemoteSubscription | None:
    theirs = await context.services.db.read(Tx.of_tenant, Subscription, context.pubkey)
    latest = max(theirs, key=lambda each: (each.ended_at or 0, each.started_at or 0), default=None)
    return await context.services.stripe.subscription(latest.id) if latest else None
