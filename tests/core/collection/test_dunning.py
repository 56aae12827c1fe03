"""Grace, suspension, and the ways back."""

import pytest

from caravel_billing.base.clock import DAY, HOUR, MINUTE
from caravel_billing.core.collection import dunning
from caravel_billing.store.records import Notice
from caravel_billing.work.queue import mark_tenant_due
from tests import stories
from tests.stories import bill_by_hand, open_invoice, past_due, period_end, subscriber, suspended
from tests.world import GOOD_CARD, MONTH


async def past_due_at(world, tenant):
    return (await world.tenant(tenant)).past_due_at


@pytest.mark.both_engines
async def test_a_failed_renewal_suspends_on_day_7_and_paying_on_day_9_costs_nothing_twice(world):
    tenant, relay = await past_due(world)
    failed_at = await past_due_at(world, tenant)
    await world.advance_to(failed_at + 7 * DAY - 1)
    assert (await world.status(relay), await past_due_at(world, tenant)) == ("active", failed_at)
    await world.advance(1)
    assert await world.status(relay) == "delinquent"

    await world.advance_to(failed_at + 9 * DAY)
    await world.add_card(tenant)
    assert (await world.status(relay), await past_due_at(world, tenant)) == ("active", None)
    assert await world.quantities(tenant) == {500: 1}
    assert await period_end(world, tenant) == pytest.approx(failed_at + (31 + 2) * DAY, abs=5)
    # April, May with the two suspended days added, and the month that begins then.
    await world.advance_to(await period_end(world, tenant) + 60)
    assert (world.paid_in_all, await world.stripe_credit(tenant)) == (1500, 0)


async def test_a_tenant_hears_of_the_failure_the_last_day_the_suspension_and_its_end(world):
    tenant, _ = await past_due(world)
    failed_at = await past_due_at(world, tenant)
    await world.advance_to(failed_at + 9 * DAY)
    await world.add_wallet(tenant)
    await world.advance(days=3)
    theirs = [message for message in world.messenger.sent if message.recipient == tenant]
    told = [message for message in theirs if "received your payment" not in message.text]
    assert [(message.sent_at - failed_at) // HOUR for message in told] == [0, 144, 168, 216]
    assert len(set(world.messages(tenant))) == 4 + 1  # and a receipt


@pytest.mark.config({"billing.grace": "2d"})
async def test_a_grace_of_two_days_has_no_reminder(world):
    tenant, relay = await past_due(world)
    await world.advance(days=2)
    assert (await world.status(relay), len(world.dms(tenant))) == ("delinquent", 2)


async def test_paying_within_the_grace_clears_the_debt_and_suspends_nothing(world):
    tenant, relay = await past_due(world)
    await world.advance(days=3)
    assert await world.pay_from_link(await open_invoice(world, tenant)) == 5000
    assert await past_due_at(world, tenant) is None
    await world.advance(days=10)
    assert "mark_relay_delinquent" not in await world.activity_types(relay)
    assert (len(await world.subscriptions(tenant)), world.paid_in_all) == (1, 1000)


async def test_paying_one_of_two_overdue_invoices_restores_nothing(world):
    tenant, relay = await past_due(world)
    renewal = await open_invoice(world, tenant)
    extra = await bill_by_hand(world, tenant, 1200)
    await world.advance(days=8)
    await world.pay_from_link(renewal)
    assert (await world.status(relay), await world.subscription(tenant)) == ("delinquent", None)
    assert await past_due_at(world, tenant) is not None
    await world.pay_from_link(extra)
    assert await world.status(relay) == "active"


async def test_suspension_spares_free_relays_and_payment_revives_none_that_is_off(world):
    tenant, relay = await past_due(world)
    free, off = await world.add_relay(tenant, "free"), await world.add_relay(tenant)
    await world.switch_off(off)
    await world.advance(days=8)
    new = await world.add_relay(tenant)
    relays = (relay, free, off, new)
    assert [await world.status(each) for each in relays] == ["delinquent", "active", "inactive", "delinquent"]
    await world.add_card(tenant)
    assert [await world.status(each) for each in relays] == ["active", "active", "inactive", "active"]
    assert await world.quantities(tenant) == {500: 2}


async def test_a_suspended_tenant_is_billed_no_further(world):
    tenant, _ = await suspended(world)
    await world.advance(3 * MONTH)
    assert [each["amount_remaining"] for each in await world.invoices(tenant, "open")] == [500]


async def test_the_operators_void_forgives(world):
    tenant, relay = await suspended(world)
    await world.in_dashboard("POST", f"/v1/invoices/{await open_invoice(world, tenant)}/void")
    assert (await world.status(relay), await world.stripe_credit(tenant)) == ("active", 0)


async def test_uncollectible_stops_attempts_and_forgives_nothing(world):
    tenant, relay = await past_due(world)
    await world.in_dashboard("POST", f"/v1/invoices/{await open_invoice(world, tenant)}/mark_uncollectible")
    tries = len(await world.charges(tenant))
    await world.advance(days=8)
    assert (len(await world.charges(tenant)), await world.status(relay)) == (tries, "delinquent")


@pytest.mark.both_engines
async def test_a_tenant_who_never_pays_gets_23_hours_in_all_and_can_then_resume_and_pay(world):
    tenant, relay = await subscriber(world)
    began_at = await past_due_at(world, tenant)
    for _ in range(4):
        await world.advance(5 * HOUR)
        await world.switch_off(relay)
        await world.switch_on(relay)
    await world.advance_to(began_at + 23 * HOUR - 1)
    assert await world.status(relay) == "active"
    await world.advance(1)
    assert await world.status(relay) == "delinquent"

    await world.advance(days=3)
    assert await world.invoices(tenant, "open") == []
    await world.resume(tenant)
    await world.advance(HOUR)
    assert await world.status(relay) == "delinquent"
    await world.pay_from_link(await open_invoice(world, tenant))
    assert (await world.status(relay), await past_due_at(world, tenant)) == ("active", None)
    assert (world.paid_in_all, (await world.subscription(tenant))["status"]) == (500, "active")


async def test_hours_that_ran_out_while_the_relay_was_off_are_not_given_again(world):
    tenant, relay = await subscriber(world)
    await world.advance(22 * HOUR)
    await world.switch_off(relay)
    await world.advance(days=5)
    await world.switch_on(relay)
    assert await world.status(relay) == "delinquent"
    await world.pay_from_link(await open_invoice(world, tenant))
    assert await world.status(relay) == "active"


async def test_resuming_without_paying_ends_with_its_invoice(world):
    tenant, relay = await subscriber(world)
    await world.advance(days=2)
    await world.resume(tenant)
    await world.advance(days=5)
    assert [each["status"] for each in await world.invoices(tenant)] == ["void", "void"]
    assert (await world.activity_types(relay)).count("activate_relay") == 0


@pytest.mark.parametrize("verb", ["add_wallet", "add_card"])
async def test_a_new_way_to_pay_resumes_after_an_unpaid_first_invoice(world, verb):
    tenant, relay = await subscriber(world)
    await world.advance(days=2)
    await getattr(world, verb)(tenant)
    assert (await world.status(relay), world.paid_in_all) == ("active", 500)


async def test_a_first_invoice_voided_by_hand_suspends_until_the_tenant_resumes(world):
    tenant, relay = await subscriber(world)
    await world.in_dashboard("POST", f"/v1/invoices/{await open_invoice(world, tenant)}/void")
    await world.advance(HOUR)
    assert (await world.status(relay), len(await world.subscriptions(tenant))) == ("delinquent", 1)


async def test_nobody_is_suspended_before_one_round_has_been_tried(world):
    tenant, relay = await subscriber(world, wallet="ok")
    await world.advance_to(await period_end(world, tenant) - 1)
    world.clock.advance_to_ms(world.clock.now_ms() + 10 * DAY * 1000)  # the daemon was down
    await world.restart()
    await world.advance(MINUTE)
    assert "mark_relay_delinquent" not in await world.activity_types(relay)
    assert (world.sats_received, world.dms(tenant)) == (10_000, [])


async def test_a_payment_on_its_way_at_the_deadline_prevents_suspension(world):
    tenant, relay = await past_due(world)
    await world.advance_to(await past_due_at(world, tenant) + 7 * DAY - 10)
    await world.add_wallet(tenant, "pays-late")
    await world.advance(HOUR)
    assert "mark_relay_delinquent" not in await world.activity_types(relay)
    assert world.paid_in_all == 1000


async def test_unknown_attempts_delay_suspension_by_an_hour_at_most(world):
    tenant, relay = await past_due(world)
    deadline = await past_due_at(world, tenant) + 7 * DAY
    world.our_wallet.forced_expiry_seconds = DAY
    await world.advance_to(deadline - 10)
    await world.add_wallet(tenant, "silent")
    await world.advance(30 * MINUTE)
    assert await world.status(relay) == "active"
    await world.add_wallet(tenant, "silent")
    await world.advance_to(deadline + HOUR)
    assert await world.status(relay) == "delinquent"


@pytest.mark.both_engines
async def test_a_dm_waits_until_a_nostr_relay_accepts_it(world):
    world.messenger.down = True
    tenant, _ = await subscriber(world)
    await world.advance(HOUR)
    await world.restart()
    world.messenger.down = False
    await world.advance(HOUR)
    assert len(world.dms(tenant)) == 1


async def test_a_dm_that_has_become_untrue_is_dropped(world):
    world.messenger.down = True
    tenant, _ = await subscriber(world)
    await world.add_card(tenant, GOOD_CARD)
    world.messenger.down = False
    await world.advance(days=1)
    assert (world.dms(tenant), world.paid_in_all) == ([], 500)


async def test_a_tenant_who_cannot_be_messaged_is_still_suspended(world):
    tenant = await world.add_tenant()
    world.messenger.without_inbox.add(tenant)
    relay = await world.add_relay(tenant)
    await world.advance(days=1)
    assert (await world.status(relay), await world.failing_work()) == ("delinquent", {})


async def test_each_suspension_is_told_though_two_fall_in_one_second(world):
    tenant, _ = await stories.subscriber(world, card=GOOD_CARD)
    for _ in range(2):
        await world.db.write(dunning.suspend, world.config, tenant, "overdue")
        await world.db.write(mark_tenant_due, tenant)  # nothing is overdue, so their pass restores them
        await world.settle()
    kinds = [each.kind for each in await world.stored(Notice)]
    assert kinds == ["suspended", "restored"] * 2
