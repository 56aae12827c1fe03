"""Decides what a tenant's subscription needs, and creates and updates it."""

from collections.abc import Iterator
from functools import partial

import structlog

from caravel_billing.base.errors import BillingError, Unavailable
from caravel_billing.config import Config
from caravel_billing.core.collection import by_balance, dunning, withdrawals
from caravel_billing.core.fair_bill import resubscribing
from caravel_billing.core.fair_bill.first_renewal import begin_with_renewal
from caravel_billing.core.fair_bill.price_changes import free_plans, own_plan
from caravel_billing.core.fair_bill.wanted import debounced_at, period_amounts, wanted_items
from caravel_billing.core.invoices.tax import at_rate
from caravel_billing.core.subscriptions import cancellation, customers, items, mirror, tax_changes
from caravel_billing.core.subscriptions.prices import price_of
from caravel_billing.core.tenants import hints
from caravel_billing.core.tenants.account import Account, get_tenant
from caravel_billing.core.tenants.pass_context import PassContext, Step, writing
from caravel_billing.gateways.stripe.values import ItemChange, StripeNotFound
from caravel_billing.store.records import Relay, Subscription, Tenant
from caravel_billing.store.transaction import Tx
from caravel_billing.work import intents

log = structlog.get_logger()


def edits_needed(config: Config, account: Account) -> list[items.Edit]:
    """New prices come first and alone, since they alone are not prorated."""
    wanted = wanted_items(config, account.tenant, account.relays)
    present = items.stored_items(account.subscription)
    return items.price_edits(config, account.tenant, wanted, present) or items.quantity_edits(wanted, present)


def is_synced(config: Config, account: Account) -> bool:
    """Stripe bills exactly what is wanted, and what has ended has been accounted for."""
    current = account.subscription
    others = [each for each in account.subscriptions if each is not current or each.ended_at is not None]
    return not others and not edits_needed(config, account)


def voiding_steps(config: Config, account: Account, now: int) -> Iterator[Step]:
    """Ends what should not be collected, before a round can begin on it."""
    current = account.subscription
    for subscription in account.subscriptions:
        firsts = (each for each in account.owed if each.reason == "first")
        first = next((each for each in firsts if each.subscription_id == subscription.id), None)
        if (
            subscription.ended_at is not None
            or first is None
            or withdrawals.is_collecting(account, first, now)
        ):
            continue
        void_first_invoice = partial(cancellation.void_first_invoice, subscription, first)
        if subscription is not current or subscription.ended_by_us:
            yield Step(f"void invoice {first.id}", void_first_invoice)
        elif subscription.status == "incomplete" and edits_needed(config, account):
            yield Step(
                f"void invoice {first.id}, as the relays changed",
                void_first_invoice,
                resubscribing.may_end_at(account),
            )


def steps(config: Config, account: Account) -> Iterator[Step]:
    tenant, current = account.tenant, account.subscription
    unsettled = {invoice.subscription_id for invoice in account.invoices if invoice.reason == "first"}
    release_coupons = Step("take back coupons that no invoice needs", by_balance.release_reserved_coupons)
    for subscription in account.subscriptions:
        if subscription is not current and subscription.ended_at is None and subscription.id not in unsettled:
            yield Step(
                f"cancel {subscription.id}, which is a second", partial(cancellation.cancel, subscription)
            )
    if (
        current is not None
        and current.ended_at is None
        and account.must_change_interval
        and not _is_kept_by_operator(current)
    ):
        yield Step(
            f"give up {current.id}, for another interval",
            writing(_give_up),
            resubscribing.kept_until(account),
        )
    elif current is not None:
        yield from _steps_for_current(config, account, current)
    elif not account.subscriptions and (wanted := wanted_items(config, tenant, account.relays)):
        # Not sooner: what an earlier one has left the tenant must reach Stripe before a new invoice does.
        yield Step(f"subscribe to {_listed(wanted)}", _create, resubscribing.may_begin_at(account))
    elif by_balance.waiting_lines(account):
        yield release_coupons
    if account.first_invoice and by_balance.waiting_lines(account):
        yield release_coupons
    live_items = items.stored_items(current) if current and current.ended_at is None else []
    if strays := items.stale_item_ids(config, tenant, account.relays, live_items):
        yield Step("point relays at their items", partial(_point_relays_at, strays))


def _steps_for_current(config: Config, account: Account, current: Subscription) -> Iterator[Step]:
    first, due_at = account.first_invoice, debounced_at(account.tenant)
    if current.ended_at is not None or (first and first.status == "void"):
        yield Step(f"forget {current.id}, which has ended", partial(cancellation.forget_ended, current))
    elif current.status == "paused":
        return  # so that it can be resumed
    elif current.status == "unpaid":
        yield Step(f"cancel {current.id}, which is unpaid", partial(cancellation.cancel_unpaid, current))
    elif current.status == "incomplete" and not (first and first.status == "paid"):
        if first is None:
            yield Step(f"read the first invoice of {current.id}", partial(_read_first_invoice, current))
    elif current.ended_by_us and first and first.status == "paid":
        keep = partial(_keep, current)
        yield Step(f"keep {current.id}, as it was paid for before we could end it", keep)
    elif not items.is_needed(config, account.tenant, account.relays, current):
        yield Step(f"cancel {current.id}", partial(_cancel, current), resubscribing.may_end_at(account))
    elif current.goes_monthly != (account.tenant.next_interval == "month"):
        yield Step(f"say whether {current.id} renews", partial(_set_goes_monthly, current))
    elif edits := edits_needed(config, account):
        yield Step(f"update {current.id}: {', '.join(map(str, edits))}", partial(_update, current), due_at)


def _is_kept_by_operator(subscription: Subscription) -> bool:
    """Ending it would undo what the operator has set up in Stripe."""
    has_foreign = any(item.plan is None for item in items.stored_items(subscription))
    return subscription.status == "paused" or subscription.collection_paused or has_foreign


def _give_up(tx: Tx, _config: Config, pubkey: str) -> None:
    withdrawals.withdraw_increases(tx, pubkey)
    cancellation.give_up(tx, pubkey)


async def _cancel(subscription: Subscription, context: PassContext) -> None:
    if context.account.increase_invoice:
        await context.write(withdrawals.withdraw_increases, context.pubkey)
    await cancellation.cancel(subscription, context)


async def _set_goes_monthly(subscription: Subscription, context: PassContext) -> None:
    remote = await mirror.read_subscription(context, subscription.id)
    goes = context.tenant.next_interval == "month"
    if remote and remote.ended_at is None and remote.goes_monthly != goes:
        changed = await context.services.stripe.set_goes_monthly(remote.id, goes, key=context.new_key())
        await mirror.save_subscription(context, changed)


async def _create(context: PassContext) -> None:
    # Even with no intent left, one may be there: keys expire, and databases are restored from backups.
    knew_customer = context.tenant.stripe_customer_id is not None
    customer_id = await customers.ensure_customer(context.services, context.pubkey)
    if not knew_customer:
        await context.write(get_tenant, context.pubkey)
    if found := await mirror.find_subscriptions(context):
        await mirror.read_recent_invoices(context)
        await mirror.save_subscription(context, found[0])
        await context.write(hints.ask, context.pubkey, hints.REFRESH)
        return
    if context.tenant.grace_until or any(relay.is_imported for relay in context.account.relays):
        await context.write(begin_with_renewal, context.config, context.pubkey)
    await context.write(dunning.make_latecomer_pay_first, context.config, context.pubkey)
    wanted = wanted_items(context.config, context.tenant, context.account.relays)
    if not wanted:
        return
    quantities = {await _price(context, plan): count for plan, count in wanted.items()}
    tenant, params = context.tenant, dict[str, object]()
    first_amounts = period_amounts(context.config, tenant, wanted)
    if tenant.has_days_in_hand(context.now):
        resumed = [tenant.period_start, tenant.period_seconds]
        params, first_amounts = {"paid_until": tenant.paid_until, "resumed_period": resumed}, []
    tax_rates, rate = await tax_changes.for_new_subscription(context, is_resumed=not first_amounts)
    if tax_rates:
        params["tax_rates"] = tax_rates
    net = sum(first_amounts)
    await by_balance.prepare_subscription(context, net, tax=at_rate(rate, *first_amounts).total - net)
    params |= {
        "customer_id": customer_id,
        "tenant": context.pubkey,
        "quantities": quantities,
        "interval": tenant.interval,
    }
    try:
        remote = await intents.create_once(
            context,
            mirror.creation_purpose(context.pubkey),
            params,
            context.services.stripe.create_subscription,
        )
    except StripeNotFound as error:
        if customers.is_gone(error):
            await context.write(customers.forget_customer, context.pubkey, customer_id)
        raise
    log.info("subscription_created", tenant=context.pubkey, subscription=remote.id, items=_listed(wanted))

    def store(tx: Tx) -> None:
        mirror.store_subscription(tx, context.config, context.pubkey, remote)
        intents.forget(tx, mirror.creation_purpose(context.pubkey))
        resubscribing.count_subscription(tx, context.config, context.pubkey)
        if remote.latest_invoice_id:
            hints.ask(tx, context.pubkey, "invoice.created", remote.latest_invoice_id)

    await context.write(store)


async def _read_first_invoice(subscription: Subscription, context: PassContext) -> None:
    await mirror.refresh(context)
    if context.account.subscription == subscription and context.account.first_invoice is None:
        raise Unavailable(
            f"Subscription {subscription.id} has no first invoice in {context.config.billing.currency}: "
            "check that its plans' prices are in billing.currency."
        )


async def _update(subscription: Subscription, context: PassContext) -> None:
    remote = await mirror.read_subscription(context, subscription.id)
    if remote is None or remote.ended_at is not None or remote.status in ("unpaid", "paused"):
        return
    await context.write(Tx.change, Tenant, context.pubkey, burst_began_ms=None)
    edits, current = edits_needed(context.config, context.account), context.account.subscription
    if not (
        edits and current and items.is_needed(context.config, context.tenant, context.account.relays, current)
    ):
        return
    if remote.status == "incomplete":  # paid for, but its items are still frozen
        await cancellation.cancel(current, context)
        return
    repricing = bool(edits[0].item_id and edits[0].plan)
    if not repricing and (for_free_plans := await _edits_for_free_plans(context, edits, current)):
        edits, repricing = for_free_plans, True
    changes = [
        ItemChange(edit.item_id, await _price(context, edit.plan) if edit.plan else None, edit.quantity)
        for edit in edits
    ]
    updated = await context.services.stripe.update_subscription(
        remote.id, changes, prorate=not repricing, key=context.new_key()
    )
    await mirror.save_subscription(context, updated)
    log.info("subscription_updated", subscription=remote.id, edits=", ".join(map(str, edits)))
    before = {item.id: item.quantity for item in remote.items}
    if any(edit.quantity < before.get(edit.item_id or "", 0) for edit in edits):
        await _log_prorations(context, remote.id)


async def _edits_for_free_plans(
    context: PassContext, edits: list[items.Edit], subscription: Subscription
) -> list[items.Edit]:
    """A price that goes to or from zero removes or adds its item. Like any new price, it is not prorated."""
    free = await context.services.db.read(free_plans, context.config, context.account)
    plans = {item.id: item.plan for item in items.stored_items(subscription)}
    return [edit for edit in edits if (plans[edit.item_id] if edit.item_id else edit.plan) in free]


async def _price(context: PassContext, plan_id: str) -> str:
    return await price_of(
        context.services, own_plan(context.config, context.tenant, plan_id), context.tenant.interval
    )


async def _log_prorations(context: PassContext, subscription_id: str) -> None:
    try:
        lines = await context.services.stripe.preview_lines(subscription_id)
    except BillingError as error:
        log.warning("proration_preview_failed", subscription=subscription_id, reason=str(error))
        return
    for line in lines:
        if line.proration:
            log.info("proration", subscription=subscription_id, amount=line.amount, line=line.description)


async def _keep(subscription: Subscription, context: PassContext) -> None:
    await context.write(Tx.change, Subscription, subscription.id, ended_by_us=False)


async def _point_relays_at(item_ids: dict[str, str | None], context: PassContext) -> None:
    def store(tx: Tx) -> None:
        for relay_id, item_id in item_ids.items():
            tx.change(Relay, relay_id, stripe_subscription_item_id=item_id)

    await context.write(store)


def _listed(wanted: dict[str, int]) -> str:
    return ", ".join(f"{count} x {plan}" for plan, count in sorted(wanted.items()))
