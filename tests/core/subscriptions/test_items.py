"""The subscription follows the tenant's relays."""

import pytest
from structlog.testing import capture_logs

from caravel_billing.base.clock import DAY, HOUR
from caravel_billing.store.records import Tenant
from caravel_billing.store.transaction import Tx
from tests.stories import open_invoice, period_end, renew, subscriber
from tests.world import GOOD_CARD, MONTH


def plans(**basic):
    return {"plans": [{"id": "free"}, {"id": "basic", **basic}, {"id": "growth", "amount": 2500}]}


def subscription_writes(world, since):
    return [request for request in world.stripe_writes(since) if request[1].startswith("/v1/subscriptions")]


@pytest.mark.both_engines
async def test_three_relays_make_one_subscription_and_a_second_sync_writes_nothing(world):
    tenant = await world.add_tenant(card=GOOD_CARD)
    relays = [await world.add_relay(tenant, plan) for plan in ("basic", "basic", "growth", "free")]

    (subscription,) = await world.subscriptions(tenant)
    assert await world.quantities(tenant) == {500: 2, 2500: 1}
    assert subscription["collection_method"] == "charge_automatically"
    assert (await world.tenant(tenant)).stripe_subscription_id == subscription["id"]
    item = {each["price"]["unit_amount"]: each["id"] for each in subscription["items"]["data"]}
    pointers = [(await world.relay(relay)).stripe_subscription_item_id for relay in relays]
    assert pointers == [item[500], item[500], item[2500], None]

    since = len(world.stripe.requests)
    await world.daemon.reconcile(tenant)
    await world.advance(HOUR)
    assert world.stripe_writes(since) == []


async def test_free_relays_cause_no_stripe_call(world):
    await world.settle()
    since = len(world.stripe.requests)
    tenant = await world.add_tenant(wallet="ok")
    relay = await world.add_relay(tenant, "free")
    await world.switch_off(relay)
    await world.switch_on(relay)
    assert (world.stripe.requests[since:], await world.status(relay)) == ([], "active")


@pytest.mark.both_engines
async def test_a_burst_of_changes_is_one_write(world):
    tenant, first = await subscriber(world, card=GOOD_CARD)
    since = len(world.stripe.requests)
    for number in range(5):
        await world.commands.create_relay(tenant=tenant, subdomain=f"burst{number}", plan="basic")
        await world.settle()
    await world.change_plan(first, "growth")
    assert len(subscription_writes(world, since)) == 1
    assert await world.quantities(tenant) == {500: 5, 2500: 1}


async def test_a_burst_that_never_ends_is_written_within_ten_seconds(world):
    tenant, _ = await subscriber(world, card=GOOD_CARD)
    since, began_ms = len(world.stripe.requests), world.clock.now_ms()
    for number in range(21):
        world.clock.advance_to_ms(began_ms + 500 * number)
        await world.commands.create_relay(tenant=tenant, subdomain=f"burst{number}", plan="basic")
        await world.settle()
    assert len(subscription_writes(world, since)) == 1


async def test_an_upgrade_is_prorated_onto_the_next_invoice(world):
    tenant, relay = await subscriber(world, card=GOOD_CARD)
    await world.advance(days=15)
    await world.change_plan(relay, "growth")
    assert (await world.quantities(tenant), world.paid_in_all) == ({2500: 1}, 500)
    await renew(world, tenant)
    assert world.paid_in_all == 500 + (1250 - 250) + 2500


async def test_a_downgrade_logs_its_proration_and_lowers_the_next_invoice(world):
    tenant = await world.add_tenant(card=GOOD_CARD)
    relay = await world.add_relay(tenant, "growth")
    await world.advance(days=27)
    with capture_logs() as logs:
        await world.change_plan(relay, "basic")
    assert "-250" in str([entry for entry in logs if "proration" in entry["event"]])
    await renew(world, tenant)
    assert world.paid_in_all == 2500 + (50 - 250) + 500


async def test_a_failed_preview_fails_nothing(world):
    def cut_previews(method, path):
        if path.endswith("create_preview"):
            asked.append(path)
            raise world.stripe_line.cut()

    asked = []
    tenant, relay = await subscriber(world, card=GOOD_CARD)
    await world.add_relay(tenant)
    world.stripe_line.before = cut_previews
    await world.switch_off(relay)
    assert asked
    assert (await world.quantities(tenant), await world.failing_work()) == ({500: 1}, {})
    assert (await world.relay(relay)).stripe_subscription_item_id is None


async def test_an_incomplete_subscription_is_replaced_and_our_void_suspends_nobody(world):
    tenant, first = await subscriber(world)
    second = await world.add_relay(tenant, "growth")
    invoices = [(each["status"], each["amount_due"]) for each in await world.invoices(tenant)]
    assert invoices == [("void", 500), ("open", 3000)]
    assert await world.quantities(tenant) == {500: 1, 2500: 1}
    assert [await world.status(first), await world.status(second)] == ["active", "active"]
    assert (await world.tenant(tenant)).past_due_at is not None


async def test_an_incomplete_subscription_is_kept_while_a_payment_may_be_on_its_way(world):
    tenant, _ = await subscriber(world, wallet="pays-late")
    await world.add_relay(tenant, "growth")
    assert [each["status"] for each in await world.invoices(tenant)] == ["open"]
    await world.advance(HOUR)
    assert [each["status"] for each in await world.invoices(tenant)] == ["paid"]
    assert (await world.quantities(tenant), world.sats_received) == ({500: 1, 2500: 1}, 5000)


async def test_the_last_paid_relay_cancels_and_credits_the_unused_time(world):
    tenant, relay = await subscriber(world, card=GOOD_CARD)
    await world.advance(days=15)
    await world.change_plan(relay, "free")
    await world.advance(2 * MONTH)
    assert await world.subscription(tenant) is None
    assert (await world.stripe_credit(tenant), world.paid_in_all) == (250, 500)
    stored = await world.tenant(tenant)
    assert (stored.stripe_subscription_id, stored.suspended_at, world.dms(tenant)) == (None, None, [])


async def test_cancelling_bills_an_upgrade_that_was_used(world):
    tenant, relay = await subscriber(world, card=GOOD_CARD)
    await world.change_plan(relay, "growth")
    await world.advance(days=15)
    await world.switch_off(relay)
    await world.advance(DAY)
    assert (world.paid_in_all, await world.stripe_credit(tenant)) == (1250, 0)


async def test_wanting_nothing_voids_an_incomplete_subscription(world):
    tenant, relay = await subscriber(world)
    await world.switch_off(relay)
    assert [each["status"] for each in await world.invoices(tenant)] == ["void"]
    assert (await world.subscription(tenant), await world.stripe_credit(tenant)) == (None, 0)


@pytest.mark.parametrize("means", [{"card": GOOD_CARD}, {"wallet": "ok"}], ids=["card", "wallet"])
@pytest.mark.both_engines
async def test_off_and_on_again_next_day_does_not_bill_the_month_twice(world, means):
    tenant, relay = await subscriber(world, **means)
    await world.advance(days=3)
    await world.switch_off(relay)
    await world.advance(days=1)
    await world.switch_on(relay)
    await world.advance(days=2)
    assert (await world.status(relay), await world.quantities(tenant)) == ("active", {500: 1})
    # Three days of the first month, and the whole month that has just begun.
    assert (world.paid_in_all, await world.stripe_credit(tenant)) == (50 + 500, 0)


async def test_a_subscription_of_ours_is_adopted_when_the_stored_id_is_unknown(world):
    tenant, _ = await subscriber(world, card=GOOD_CARD)
    await world.db.write(Tx.change, Tenant, tenant, stripe_subscription_id="sub_unknown")
    await world.daemon.reconcile(tenant)
    (subscription,) = await world.subscriptions(tenant)
    assert ((await world.tenant(tenant)).stripe_subscription_id, world.paid_in_all) == (
        subscription["id"],
        500,
    )


async def test_a_subscription_that_is_not_ours_is_not_adopted(world):
    tenant = await world.add_tenant(card=GOOD_CARD)
    terms = {"currency": "usd", "unit_amount": 900, "recurring": {"interval": "month"}}
    price = world.stripe.call("POST", "/v1/prices", product_data={"name": "Support"}, **terms)["id"]
    customer = await world.customer(tenant)
    other = await world.in_dashboard("POST", "/v1/subscriptions", customer=customer, items=[{"price": price}])
    await world.add_relay(tenant)
    assert (await world.tenant(tenant)).stripe_subscription_id not in (None, other["id"])
    assert world.stripe.peek("subscription", other["id"]) == other


@pytest.mark.parametrize("outage_seconds", [60, 2 * DAY], ids=["key remembered", "key forgotten"])
async def test_a_lost_answer_to_create_bills_once(world, outage_seconds):
    def lose_the_answer(method, path):
        if (method, path) == ("POST", "/v1/subscriptions"):
            world.stripe_line.down = True
            world.stripe_line.after = lambda method, path: None
            raise world.stripe_line.cut()

    world.stripe_line.after = lose_the_answer
    tenant, relay = await subscriber(world, card=GOOD_CARD)
    await world.advance(outage_seconds)
    world.stripe_line.down = False
    await world.advance(HOUR)
    assert (await world.quantities(tenant), world.paid_in_all) == ({500: 1}, 500)
    assert await world.status(relay) == "active"


async def test_a_subscription_that_expired_before_any_round_is_made_anew(world):
    def fail_from_then_on(method, path):
        world.stripe_line.down = (method, path) == ("POST", "/v1/subscriptions")

    world.stripe_line.after = fail_from_then_on
    tenant, relay = await subscriber(world)
    await world.advance(DAY)
    assert [each["status"] for each in await world.subscriptions(tenant)] == ["incomplete_expired"]
    world.stripe_line.after, world.stripe_line.down = lambda method, path: None, False
    await world.advance(HOUR)
    assert await open_invoice(world, tenant)
    assert await world.status(relay) == "active"


async def test_each_plan_gets_one_price_whatever_the_tenants_and_restarts(world):
    await subscriber(world, card=GOOD_CARD)
    await world.restart()
    await subscriber(world, card=GOOD_CARD)
    (price,) = [each for each in world.stripe_list("/v1/prices") if each["unit_amount"] == 500]
    assert price["lookup_key"] and price["recurring"]["interval"] == "month"


async def test_a_plan_that_names_its_price_uses_it(world):
    terms = {"currency": "usd", "unit_amount": 700, "recurring": {"interval": "month"}}
    price = world.stripe.call("POST", "/v1/prices", product_data={"name": "Basic"}, **terms)["id"]
    await world.restart(plans(amount=700, stripe_price_id=price))
    tenant, _ = await subscriber(world, card=GOOD_CARD)
    assert [item["price"]["id"] for item in (await world.subscription(tenant))["items"]["data"]] == [price]


async def test_a_named_price_in_another_currency_is_never_collected_and_the_error_names_it(world):
    terms = {"currency": "eur", "unit_amount": 700, "recurring": {"interval": "month"}}
    price = world.stripe.call("POST", "/v1/prices", product_data={"name": "Basic"}, **terms)["id"]
    await world.restart(plans(amount=700, stripe_price_id=price))
    tenant = await world.add_tenant(wallet="ok", card=GOOD_CARD)
    await world.add_relay(tenant)
    await world.advance(HOUR)
    assert (world.sats_received, world.paid_in_all) == (0, 0)
    (error,) = (await world.failing_work()).values()
    assert "prices are in billing.currency" in error


async def test_a_changed_price_applies_from_the_next_renewal_without_proration(world):
    tenant, _ = await subscriber(world, card=GOOD_CARD)
    await world.add_relay(tenant)
    await renew(world, tenant)
    paid, renews_at = world.paid_in_all, await period_end(world, tenant)
    await world.advance(days=10)
    await world.restart(plans(amount=800))
    await world.advance_to(renews_at - 1)
    assert world.paid_in_all == paid
    await renew(world, tenant)
    assert (world.paid_in_all - paid, await world.quantities(tenant)) == (1600, {800: 2})
