"""The invariants of arrears, of payment first and of add-ons."""

from caravel_billing.base.clock import DAY
from caravel_billing.store.order_records import Order
from caravel_billing.store.records import Activity, Invoice, Relay
from tests.simulation.charges import lines_of

PAID_PLANS = ("basic", "growth")


def interval_of(subscription):
    return subscription["items"]["data"][0]["price"]["recurring"]["interval"]


async def theirs(world, record, player):
    return [each for each in await world.stored(record) if each.tenant == player.pubkey]


async def check_arrears(world, player):
    assert world.stripe.requests == []
    tenant, now = await world.tenant(player.pubkey), world.clock.now()
    invoices = await theirs(world, Invoice, player)
    by_start = {each.period_start: each for each in invoices}
    assert len(by_start) == len(invoices), "a window is invoiced once"
    anchor = min((at for at, _, plan, _ in player.changes if plan in PAID_PLANS), default=None)
    assert anchor in (None, tenant.anchor_at) or player.addon_asked_at <= anchor
    unpaid = [each for each in invoices if each.status in ("open", "closed")]
    if any(each.created_at < now - 11 * DAY for each in unpaid):
        assert tenant.suspended_at and {each.status for each in unpaid} == {"closed"}, "a debt suspends"
    assert unpaid or tenant.suspended_at is None, "paying everything restores"


async def check_orders(world, player, service):
    orders, activities = await theirs(world, Order, player), await theirs(world, Activity, player)
    relays = {relay.id: relay for relay in await theirs(world, Relay, player)}
    paid = await world.invoices(player.pubkey, "paid")
    forgiven = [*player.promises, *await _voided_renewals(world, player)]
    for order in orders:
        is_processing = order.state == "pending_payment" and await world.invoices(player.pubkey, "open")
        awaits_restoring = (
            relays[order.relay].status == "delinquent" and not world.config.billing.payment_first
        )
        assert not order.is_open or is_processing or awaits_restoring, "each order comes to an end"
        assert order.asks <= 4
        if order.paid_at and order.state == "active" and relays[order.relay].plan in PAID_PLANS:
            was_free = any(relay == order.relay and plan == "free" for _, relay, plan, _ in player.changes)
            plans = {plan for _, relay, plan, _ in player.changes if relay == order.relay}
            was_free |= any(service.prices.may_be_free(plan, order.paid_at) for plan in plans - {"free"})
            was_free |= service.trial[0] == order.relay and order.paid_at < service.trial[1]
            is_paid_up = any(each["created"] <= order.paid_at for each in paid)
            is_paid_up |= any(since <= order.paid_at < due for since, due in forgiven)
            assert was_free or is_paid_up, "payment comes first"
    failed = sum(order.state == "failed" for order in orders)
    assert failed == sum(each.activity_type == "deprovision_relay" for each in activities)


async def _voided_renewals(world, player):
    """When the operator voided each, and when the period that this forgave ends."""
    return [
        (each["status_transitions"]["voided_at"], max(x["period"]["end"] for x in lines_of(world, each)))
        for each in await world.invoices(player.pubkey, "void")
        if each["id"] in player.voided_by_hand - player.forgiven
        and each["billing_reason"] == "subscription_cycle"
    ]


async def check_addon(world, player):
    tenant = await world.tenant(player.pubkey)
    told = [
        each.activity_type for each in await theirs(world, Activity, player) if each.resource_type == "addon"
    ]
    assert all(each == ("addon_granted", "addon_revoked")[n % 2] for n, each in enumerate(told))
    subscription = await world.subscription(player.pubkey)
    if not (subscription and subscription["status"] == "incomplete"):
        assert len(told) % 2 == (bool(tenant.addons) and tenant.suspended_at is None), (
            "access follows the subscription"
        )
