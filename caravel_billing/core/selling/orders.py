"""An order waits to be paid and, under payment first, for the platform. Without a relay it costs nothing."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import structlog
from sqlalchemy import update

from caravel_billing.base import metrics
from caravel_billing.base.clock import HOUR
from caravel_billing.config import Config
from caravel_billing.core.collection.withdrawals import withdraw_order_invoice
from caravel_billing.core.fair_bill.wanted import has_a_price
from caravel_billing.core.tenants import activity
from caravel_billing.core.tenants.account import Account, get_tenant
from caravel_billing.core.tenants.notify import alert_admins, notify
from caravel_billing.core.tenants.pass_context import PassContext, Step
from caravel_billing.core.tenants.relay_status import status_of
from caravel_billing.core.tenants.relays import complete_order, get_relay, tell_platform
from caravel_billing.store.order_records import Order
from caravel_billing.store.records import Relay, subscriptions
from caravel_billing.store.transaction import Tx

log = structlog.get_logger()

LIFE_SECONDS = 23 * HOUR  # no longer than Stripe keeps the subscription that waits for it
RETRIES = 3
FIRST_WAIT_SECONDS = 60
LONGEST_WAIT_SECONDS = 600
NO_ANSWER = "The platform did not answer."


def wait_seconds(asks: int) -> int:
    return int(min(FIRST_WAIT_SECONDS * 2 ** (asks - 1), LONGEST_WAIT_SECONDS))


def steps(config: Config, account: Account, *, is_synced: bool) -> Iterator[Step]:
    """`is_synced` says that the subscription has all that is wanted."""
    is_paid = is_paid_for(account, is_synced=is_synced)
    relays = {relay.id: relay for relay in account.relays}
    latest = {order.relay: order for order in account.orders}
    for order in account.orders:
        relay = relays[order.relay]
        if latest[relay.id] is not order or not relay.switched_on:
            yield _step(config, order, "cancel", partial(_end, state="canceled"))
        elif order.state == "pending_payment":
            yield from _payment_steps(config, account, order, relay, is_paid)
        elif relay.synced:
            yield _step(config, order, "complete", _complete)
        elif _needs_no_answer(config) and not (relay.sync_error or order.error):
            yield _step(config, order, "complete", _complete, (order.asked_at or 0) + LONGEST_WAIT_SECONDS)
        else:
            is_last = order.asks > RETRIES
            due_at = 0 if is_last and relay.sync_error else (order.asked_at or 0) + wait_seconds(order.asks)
            yield _step(config, order, *(("fail", _fail) if is_last else ("provision", _provision)), due_at)


def _needs_no_answer(config: Config) -> bool:
    """Behind a gate there may be no platform, so only a report of failure fails an order."""
    return bool(config.gate.domain) and not config.stream.relays


def is_paid_for(account: Account, *, is_synced: bool) -> bool:
    """All that they have asked for is on the subscription, and is paid for or within our trust."""
    is_checked = not (account.tenant.unbilled_unchecked or account.increase_invoice)
    return account.is_paid_up and is_checked and is_synced


def _payment_steps(
    config: Config, account: Account, order: Order, relay: Relay, is_paid: bool
) -> Iterator[Step]:
    is_billed_now = relay.awaits_payment and has_a_price(config, account.tenant, relay)
    if relay.status != "delinquent" and (is_paid or not is_billed_now):
        yield _step(config, order, "provision", _provision if config.billing.payment_first else _activate)
    elif relay.status == "delinquent" and not config.billing.payment_first:
        return  # its time to be paid begins when the suspension ends
    elif not account.is_paying:
        yield _step(config, order, "expire", _expire, order.created_at + LIFE_SECONDS)


def _step(
    config: Config,
    order: Order,
    verb: str,
    change: Callable[[Tx, Config, Order, Relay], None],
    due_at: int = 0,
) -> Step:
    async def act(context: PassContext) -> None:
        seen = next(relay for relay in context.account.relays if relay.id == order.relay)

        def unless_changed(tx: Tx) -> None:
            if get_relay(tx, order.relay) == seen:  # else the platform or the owner has just spoken
                change(tx, config, order, seen)

        await context.write(unless_changed)

    return Step(f"{verb} order {order.id}", act, due_at)


def _provision(tx: Tx, config: Config, order: Order, relay: Relay) -> None:
    asked = {"asks": order.asks + 1, "asked_at": tx.now, "error": relay.sync_error or order.error}
    tx.change(Order, order.id, state="provisioning", paid_at=order.paid_at or tx.now, **asked)
    if order.asks:
        tx.after_commit.append(metrics.PROVISIONING_RETRIES.inc)
    _save(tx, config, "provision_relay", replace(relay, awaits_payment=False, synced=False, sync_error=None))


def _activate(tx: Tx, config: Config, order: Order, relay: Relay) -> None:
    """For a platform that sets relays up by itself, and so is not asked to."""
    tx.change(Order, order.id, state="active", paid_at=tx.now, ended_at=tx.now, is_open=False)
    _save(tx, config, "activate_relay", replace(relay, awaits_payment=False))


def _complete(tx: Tx, _config: Config, order: Order, _relay: Relay) -> None:
    complete_order(tx, order)


def _expire(tx: Tx, config: Config, order: Order, relay: Relay) -> None:
    _end(tx, config, order, relay, state="canceled")
    _save(tx, config, "deactivate_relay", replace(relay, switched_on=False))


def _fail(tx: Tx, config: Config, order: Order, relay: Relay) -> None:
    error = relay.sync_error or order.error or NO_ANSWER
    tx.change(Order, order.id, error=error)
    _end(tx, config, order, relay, state="failed")
    _save(
        tx,
        config,
        "deprovision_relay",
        replace(relay, switched_on=False, awaits_payment=True, sync_error=error),
    )
    text = f"Relay {relay.id} was paid for but not set up, and is refunded. {error}"
    alert_admins(tx, config, order.id, text, f"/tenants/{order.tenant}")
    notify(tx, order.tenant, "order_failed", order.id, name=relay.subdomain)
    log.error("provisioning_failed", relay=relay.id, reason=error)


def _end(tx: Tx, _config: Config, order: Order, relay: Relay, *, state: str) -> None:
    tx.change(Order, order.id, state=state, ended_at=tx.now, is_open=False)
    if order.paid_at is None:
        withdraw_order_invoice(tx, order.tenant)
    else:  # a period may have ended, and been billed, while the platform was trying
        tx.execute(
            update(subscriptions).where(subscriptions.c.tenant == order.tenant).values(comparison_due=True)
        )
    if not relay.switched_on:  # it was never set up, so switching it on is a new order
        tx.change(Relay, relay.id, awaits_payment=True)
    activity.record(tx, order.tenant, f"order_{state}", "order", order.id, relay=relay.id)


def _save(tx: Tx, config: Config, activity_type: str, relay: Relay) -> None:
    relay = replace(relay, status=status_of(config, get_tenant(tx, relay.tenant), relay))
    tx.save(relay)
    tell_platform(tx, config, activity_type, relay)
