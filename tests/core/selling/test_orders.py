import pytest

from caravel_billing.base.clock import DAY, HOUR, MINUTE
from caravel_billing.core.selling import checkouts
from caravel_billing.core.tenants.relay_reports import RelayReport, report_relay
from caravel_billing.store.records import Activity
from tests.stories import open_invoice, renew, subscriber
from tests.world import BAD_CARD, GOOD_CARD, pubkey_of

pytestmark = pytest.mark.config({"billing.payment_first": True})


async def checkout(world, relay):
    return await world.db.read(checkouts.checkout_of, relay)


async def standing(world, relay):
    return await world.status(relay), (await checkout(world, relay)).status


async def card_page(world, relay):
    urls = {"success_url": "https://app.invalid", "cancel_url": "https://app.invalid"}
    url = await checkouts.card_page(world.services, await checkout(world, relay), **urls)
    return url and url.rpartition("/")[2]


async def provisioned(world, **means):
    tenant, relay = await subscriber(world, **means)
    await world.commands.complete_relay_sync(relay)
    await world.settle()
    return tenant, relay


@pytest.mark.both_engines
async def test_a_relay_waits_for_its_payment_and_then_for_the_platform(world):
    tenant, relay = await subscriber(world)
    await world.advance(HOUR)
    assert await standing(world, relay) == ("pending", "pending_payment")
    await world.pay_from_link(await open_invoice(world, tenant))
    assert await standing(world, relay) == ("active", "provisioning")
    await world.commands.complete_relay_sync(relay)
    await world.advance(HOUR)
    assert await standing(world, relay) == ("active", "active")
    assert await world.activity_types(relay) == ["create_relay", "provision_relay", "complete_relay_sync"]


async def test_a_relay_that_was_set_up_stays_so_though_it_changes_before_billing_has_looked(world):
    _, relay = await subscriber(world, card=GOOD_CARD)
    await world.commands.complete_relay_sync(relay)
    await world.commands.update_relay(relay, plan="growth")
    await world.advance(HOUR)
    assert await standing(world, relay) == ("active", "active")


async def test_two_checkouts_finished_at_once_leave_one_subscription(world):
    tenant = await world.add_tenant()
    relays = [await world.add_relay(tenant), await world.add_relay(tenant, "growth")]
    for session in [await card_page(world, relay) for relay in relays]:
        world.stripe.complete_checkout(session)
    await world.advance(2)
    assert (await world.quantities(tenant), world.paid_in_all) == ({500: 1, 2500: 1}, 3000)
    assert [await standing(world, relay) for relay in relays] == [("active", "provisioning")] * 2


async def test_a_completed_checkout_is_not_a_payment(world):
    _, relay = await subscriber(world)
    world.stripe.complete_checkout(await card_page(world, relay), BAD_CARD)
    await world.advance(HOUR)
    assert await standing(world, relay) == ("pending", "pending_payment")


async def test_a_delayed_payment_provisions_only_once_it_has_cleared(world):
    _, relay = await subscriber(world)
    session = await card_page(world, relay)
    world.stripe.complete_checkout(session, "pm_card_processing")
    await world.advance(20 * HOUR)
    for outcome in ("failed", "succeeded"):
        world.stripe.emit(f"checkout.session.async_payment_{outcome}", session)
    await world.advance(MINUTE)
    assert await standing(world, relay) == ("pending", "pending_payment")


async def test_a_paid_up_tenant_skips_the_page_and_is_billed_by_proration(world):
    tenant, _ = await provisioned(world, card=GOOD_CARD)
    await world.advance(days=15)
    relay = (await world.commands.create_relay(tenant=tenant, subdomain="second", plan="basic")).id
    assert await card_page(world, relay) is None
    await world.advance(2)
    assert (await standing(world, relay), world.paid_in_all) == (("active", "provisioning"), 500)
    await world.commands.complete_relay_sync(relay)
    await renew(world, tenant)
    assert world.paid_in_all == 500 + 250 + 1000


async def test_silence_is_retried_three_times_and_then_the_order_fails(world):
    tenant, relay = await subscriber(world, card=GOOD_CARD)
    await world.advance(HOUR)
    told = [each for each in await world.stored(Activity) if each.activity_type.endswith("provision_relay")]
    assert [each.created_at - told[0].created_at for each in told] == [0, 60, 180, 420, 900]
    assert told[-1].activity_type == "deprovision_relay"
    assert (await standing(world, relay), await world.subscription(tenant)) == (("inactive", "failed"), None)
    assert (await checkout(world, relay)).order.error == "The platform did not answer."
    assert ["could not set up" in text for text in world.dms(tenant)] == [True]
    assert len(world.dms(pubkey_of("admin"))) == 1


async def test_failures_are_retried_and_the_last_gives_the_order_its_error(world):
    _, relay = await subscriber(world, card=GOOD_CARD)
    for number, wait in enumerate([60, 120, 240, 1]):
        assert await standing(world, relay) == ("active", "provisioning")
        await world.commands.fail_relay_sync(relay, f"Disk {number} is full.")
        await world.advance(wait)
    order = (await checkout(world, relay)).order
    assert (order.state, order.error) == ("failed", "Disk 3 is full.")


@pytest.mark.parametrize("plan", ["basic", "growth"])
@pytest.mark.parametrize("hours", [0, 22])
async def test_a_platform_that_never_answers_leaves_the_tenant_out_of_pocket_by_nothing(world, plan, hours):
    tenant = await world.add_tenant()
    await world.add_relay(tenant, plan)
    await world.advance(hours * HOUR)
    await world.add_wallet(tenant)
    await world.advance(days=2)
    await world.restart()
    await world.advance(HOUR)
    assert (await world.funds(tenant)).total == world.paid_in_all > 0


@pytest.mark.parametrize("days", [1, 7, 18])
async def test_a_failed_order_that_was_prorated_costs_nothing_either(world, days):
    tenant, _ = await provisioned(world, card=GOOD_CARD)
    await world.advance(days=days)
    await world.add_relay(tenant, "growth")
    await renew(world, tenant)
    assert world.paid_in_all - (await world.funds(tenant)).total == 1000


async def test_an_answer_that_comes_after_the_order_failed_revives_nothing(world):
    tenant, relay = await subscriber(world, card=GOOD_CARD)
    await world.advance(HOUR)
    late = RelayReport("complete_relay_sync", 9, world.clock.now(), relay, tenant, relay, "basic", True)
    await world.db.write(report_relay, world.config, late)
    await world.advance(HOUR)
    assert (await standing(world, relay), await world.subscription(tenant)) == (("inactive", "failed"), None)


async def test_an_abandoned_checkout_expires_suspends_no_one_and_can_be_placed_again(world):
    tenant, relay = await subscriber(world)
    await world.advance(DAY)
    assert await standing(world, relay) == ("inactive", "canceled")
    assert [each["status"] for each in await world.invoices(tenant)] == ["void"]
    left = await world.tenant(tenant)
    assert (left.suspended_at, left.past_due_at, (await world.funds(tenant)).total) == (None, None, 0)
    await world.switch_on(relay)
    assert await standing(world, relay) == ("pending", "pending_payment")


async def test_the_status_follows_the_subscription_afterwards(world):
    tenant, relay = await provisioned(world, card=GOOD_CARD)
    await world.add_card(tenant, BAD_CARD)
    await renew(world, tenant)
    assert await standing(world, relay) == ("active", "past_due")
    await world.advance(days=8)
    assert await standing(world, relay) == ("delinquent", "unpaid")


async def test_an_unpaid_order_that_is_swapped_for_another_earns_no_cash(world):
    tenant, relay = await subscriber(world)
    await world.advance(22 * HOUR)
    await world.commands.deactivate_relay(relay)
    await world.add_relay(tenant)
    assert (await standing(world, relay), (await world.funds(tenant)).total) == (("inactive", "canceled"), 0)
