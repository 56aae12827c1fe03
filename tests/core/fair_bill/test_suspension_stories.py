"""What a suspension and its end cost, with every amount worked out by hand."""

import pytest

from caravel_billing.base.clock import DAY, HOUR, MINUTE
from caravel_billing.operations.audit import audit
from tests.core.fair_bill.openings import (
    AUGUST,
    JUNE,
    MAY,
    about,
    assert_next_invoice,
    cost,
    down_until,
    has_search,
    held,
    noon,
    owed,
    paid_once,
    pay_at,
    plans,
    platform_switches,
    restored_in_june,
    suspended_in_june,
    tenant_with,
    two_more,
    void,
)
from tests.stories import cancel_in_portal
from tests.world import GOOD_CARD

pytestmark = pytest.mark.config({"addons": [{"id": "search", "amount": 900}]})


@pytest.fixture(autouse=True)
async def the_audit_holds(world):
    yield
    await world.advance(HOUR)
    assert (await audit(world.services), await world.failing_work()) == ([], {})


async def test_two_suspensions_in_a_row_each_keep_the_days_that_were_left(world):
    tenant = await restored_in_june(world, "basic")
    await world.advance_to(JUNE + 41 * DAY)
    assert (await world.status("r0"), await owed(world)) == ("delinquent", [500])
    await pay_at(world, JUNE + 45 * DAY)  # 7 of the 31 days from 4 July were served
    await assert_next_invoice(world, tenant, JUNE + 69 * DAY, 500)


async def test_paying_after_the_period_has_ended_still_gives_the_days_that_were_left(world):
    tenant = await suspended_in_june(world, "basic", "growth")
    await pay_at(world, JUNE + 50 * DAY)
    await assert_next_invoice(world, tenant, JUNE + 73 * DAY, 3000)


async def test_the_days_left_of_february_are_as_many_in_march(world):
    tenant = await paid_once(world, "growth", at=noon(2028, 1, 1))
    await pay_at(world, noon(2028, 3, 5))  # 7 of 29 days were served
    await assert_next_invoice(world, tenant, noon(2028, 3, 27), 2500)


async def test_a_relay_added_after_restoring_is_billed_for_its_days(world):
    tenant = await restored_in_june(world, "basic")
    await world.advance_to(JUNE + 18 * DAY)
    await world.add_relay(tenant, "growth")
    await assert_next_invoice(world, tenant, JUNE + 33 * DAY, 3000 + 1250)  # 2500 * 15/30


async def test_a_downgrade_after_restoring_is_credited_for_its_days(world):
    tenant = await restored_in_june(world, "growth")
    await world.advance_to(JUNE + 18 * DAY)
    await world.change_plan("r0", "basic")
    await world.advance_to(JUNE + 33 * DAY + HOUR)
    assert (await owed(world), await held(world, tenant)) == ([], about(2000 * 15 / 30 - 500))


async def test_leaving_after_restoring_returns_the_days_that_were_not_served(world):
    tenant = await restored_in_june(world, "growth")
    await world.advance_to(JUNE + 18 * DAY)
    await world.switch_off("r0")
    await world.advance_to(AUGUST)
    assert (await owed(world), await held(world, tenant)) == ([], about(1250))


async def test_a_relay_switched_off_while_suspended_is_credited_and_not_restored(world):
    tenant = await suspended_in_june(world, "basic", "growth")
    await platform_switches(world, "r1", on=False)
    await pay_at(world, JUNE + 10 * DAY)
    await world.advance_to(JUNE + 33 * DAY + HOUR)
    assert (await world.status("r1"), await owed(world)) == ("inactive", [])
    assert await held(world, tenant) == about(2500 * 23 / 30 - 500)


async def test_switching_off_and_on_while_suspended_asks_for_no_second_payment(world):
    tenant = await suspended_in_june(world, "growth")
    await platform_switches(world, "r0", on=False)
    await world.advance(DAY)
    await platform_switches(world, "r0", on=True)
    await pay_at(world, JUNE + 10 * DAY)
    await assert_next_invoice(world, tenant, JUNE + 33 * DAY, 2500)


async def test_one_payment_restores_an_addon_too(world):
    tenant = await suspended_in_june(world, "basic", "search")
    assert not await has_search(world, tenant)
    await pay_at(world, JUNE + 10 * DAY)
    assert await has_search(world, tenant)
    await assert_next_invoice(world, tenant, JUNE + 33 * DAY, 1400)


async def test_an_addon_chosen_while_suspended_waits_for_a_payment_of_its_own(world):
    tenant = await suspended_in_june(world, "basic")
    await world.choose_addon(tenant, "search")
    await pay_at(world, JUNE + 10 * DAY)
    assert (await world.status("r0"), await has_search(world, tenant)) == ("active", False)
    assert await owed(world) == [about(900 * 23 / 30)]


async def test_an_upgrade_made_while_suspended_costs_the_difference(world):
    tenant = await suspended_in_june(world, "basic")
    await world.change_plan("r0", "growth")
    await pay_at(world, JUNE + 10 * DAY)
    await pay_at(world, world.clock.now())
    await world.advance_to(JUNE + 33 * DAY + HOUR)
    assert await world.status("r0") == "active"
    assert await cost(world, tenant) == about(1000 + 2000 * 23 / 30 + 2500)


async def test_a_relay_added_in_the_grace_period_is_billed_for_the_days_that_it_was_served(world):
    tenant = await paid_once(world, "basic")
    await world.advance_to(JUNE + 2 * DAY)
    added = await world.add_relay(tenant, "growth")
    await world.advance_to(JUNE + 8 * DAY)
    await platform_switches(world, added, on=False)
    await pay_at(world, JUNE + 10 * DAY)
    await world.advance_to(JUNE + 33 * DAY + HOUR)
    assert (await world.status("r0"), await cost(world, tenant)) == ("active", about(1500 + 2500 * 5 / 30))


async def test_a_relay_added_in_the_grace_period_and_kept_is_billed_for_no_suspended_day(world):
    tenant = await paid_once(world, "basic")
    await world.advance_to(JUNE + 2 * DAY)
    added = await world.add_relay(tenant, "growth")
    await pay_at(world, JUNE + 10 * DAY)
    await pay_at(world, world.clock.now())
    await world.advance_to(JUNE + 33 * DAY + HOUR)
    assert await world.status(added) == "active"
    assert await cost(world, tenant) == about(1000 + 2500 * 28 / 30 + 3000)


async def test_a_debt_that_includes_last_months_upgrade_is_paid_once(world):
    tenant = await paid_once(world, "basic")
    await world.advance_to(MAY + 10 * DAY)
    await world.add_relay(tenant, "growth")
    await pay_at(world, JUNE + 10 * DAY)
    assert world.paid_in_all == about(500 + 2500 * 21 / 31 + 3000)
    await assert_next_invoice(world, tenant, JUNE + 33 * DAY, 3000)


@pytest.mark.parametrize("means", ["gift", "deposit"])
async def test_a_balance_restores_as_a_payment_does_and_its_rest_is_kept(world, means):
    tenant = await suspended_in_june(world, "basic")
    await world.advance_to(JUNE + 10 * DAY)
    await getattr(world, means)(tenant, 700)
    await assert_next_invoice(world, tenant, JUNE + 33 * DAY, 300)


async def test_one_payment_restores_though_a_coupon_that_has_expired_paid_a_part(world):
    tenant = await paid_once(world, "growth", coupon=(3500, 2))
    await pay_at(world, JUNE + 40 * DAY)
    assert world.paid_in_all == 1500
    await assert_next_invoice(world, tenant, JUNE + 63 * DAY, 2500)


async def test_one_payment_restores_what_a_coupon_that_is_still_active_paid_a_part_of(world):
    tenant = await paid_once(world, "growth", coupon=(3500, 2))
    await pay_at(world, JUNE + 10 * DAY)
    await assert_next_invoice(world, tenant, JUNE + 33 * DAY, 2500)


async def test_a_relay_removed_in_the_grace_period_earns_no_more_than_its_unused_days(world):
    tenant = await paid_once(world, "basic", "growth", "search")
    await world.advance_to(JUNE + 2 * DAY)
    await world.switch_off("r1")
    await pay_at(world, JUNE + 10 * DAY)
    await world.advance_to(JUNE + 33 * DAY + HOUR)
    assert await cost(world, tenant) == about(3900 + 1400 + 2500 * 2 / 30 + 1400)


async def test_a_second_debt_that_bills_a_change_after_restoring_is_paid_once(world):
    tenant = await restored_in_june(world, "basic")
    await world.advance_to(JUNE + 18 * DAY)
    await world.choose_addon(tenant, "search")
    await pay_at(world, JUNE + 45 * DAY)
    assert world.paid_in_all == about(1000 + 900 * 15 / 30 + 1400)
    await assert_next_invoice(world, tenant, JUNE + 69 * DAY, 1400)


async def test_a_void_after_restoring_forgives_the_new_month_and_returns_no_old_day(world):
    tenant = await restored_in_june(world, "growth")
    await world.advance_to(JUNE + 34 * DAY)
    await void(world, tenant)
    await assert_next_invoice(world, tenant, JUNE + 64 * DAY, 2500)


async def test_a_large_increase_after_restoring_is_billed_once(world):
    tenant = await restored_in_june(world, "basic")
    await two_more(world, tenant, JUNE + 10 * DAY + HOUR)
    assert await owed(world) == [about(5000 * (23 * 24 - 1) / 720)]
    await pay_at(world, world.clock.now())
    await assert_next_invoice(world, tenant, JUNE + 33 * DAY, 5500)


@pytest.mark.parametrize("price", [1500, 3000])
async def test_a_plan_first_asked_for_in_a_suspension_has_the_price_of_the_day_that_it_ends(world, price):
    tenant = await suspended_in_june(world, "basic")
    await world.add_relay(tenant, "growth")
    await world.advance(DAY)
    await world.restart(plans(growth=price))
    await pay_at(world, JUNE + 20 * DAY)
    await world.advance(MINUTE)
    assert await owed(world) == [about(price * 23 / 30)]
    await pay_at(world, world.clock.now())
    await assert_next_invoice(world, tenant, JUNE + 43 * DAY, 500 + price)


async def test_the_days_that_were_left_are_paid_for_though_the_daemon_misses_their_end(world):
    tenant = await restored_in_june(world, "growth")
    await world.add_card(tenant, GOOD_CARD)
    await down_until(world, JUNE + 35 * DAY)
    await world.advance_to(JUNE + 64 * DAY + HOUR)
    assert (world.paid_in_all, await owed(world), await held(world, tenant)) == (about(10_000), [], 0)


async def test_paying_an_increase_restores_a_tenant_who_has_used_up_their_23_hours(world):
    tenant = await tenant_with(world, "basic", wallet=None)
    await world.advance(2 * DAY)
    await world.gift(tenant, 500)  # which resumes them, and pays the first invoice with no new money
    await two_more(world, tenant, world.clock.now() + HOUR)
    await world.advance(2 * DAY)
    assert await world.status("r0") == "delinquent"
    await pay_at(world, world.clock.now())
    await world.advance(HOUR)
    assert (await world.status("r0"), await owed(world)) == ("active", [])


async def test_voiding_the_correction_of_the_days_that_were_left_does_not_return_what_paid_for_them(world):
    tenant = await restored_in_june(world, "basic")  # with 500 * 23/30 in hand
    await world.advance_to(JUNE + 18 * DAY)
    await world.add_relay(tenant, "growth")
    await world.advance_to(JUNE + 30 * DAY)
    await cancel_in_portal(world, tenant)
    assert await owed(world) == [about(500 * 20 / 30 + 2500 * 12 / 30 - 500 * 23 / 30)]
    await void(world, tenant)
    await world.advance(HOUR)
    assert (world.paid_in_all, await owed(world), await held(world, tenant)) == (1000, [], 0)


@pytest.mark.parametrize(
    "mode", ["subscription", pytest.param("advance", marks=pytest.mark.config({"billing.mode": "advance"}))]
)
async def test_paying_an_old_debt_gives_no_days_of_a_first_invoice_that_was_never_paid(world, mode):
    tenant = await tenant_with(world, "growth", wallet=None)
    await pay_at(world, MAY + HOUR)
    await world.advance_to(JUNE + 3 * DAY)
    await world.switch_off("r0")  # June is owed, and is worth $2.50
    await world.advance_to(JUNE + 7 * DAY - 12 * HOUR)
    await world.switch_on("r0")
    await world.advance_to(JUNE + 9 * DAY)
    assert (await world.status("r0"), await owed(world)) == ("delinquent", [2500])
    await pay_at(world, JUNE + 9 * DAY)
    await world.advance(HOUR)
    assert (await world.status("r0"), await cost(world, tenant)) == ("active", about(2500 + 250 + 2500))
