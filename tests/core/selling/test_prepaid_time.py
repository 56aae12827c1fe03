"""Relays are imported on 1 May. Basic is $5 with a trial of 14 days, and Growth $25. Grace is 7 days."""

import pytest

from caravel_billing.base.clock import DAY, HOUR
from caravel_billing.core.tenants.imported_relays import import_relay
from caravel_billing.core.usage.estimate import estimate
from caravel_billing.store.order_records import Order
from caravel_billing.store.records import Relay
from tests.core.fair_bill.openings import JULY, JUNE, MAY, PAYMENT_FIRST, about, cost, owed, pay_at, plans
from tests.core.selling.offers import IN_ADVANCE, in_modes, sound_books  # noqa: F401

pytestmark = pytest.mark.config(plans(trial="14d"))
ALL_MODES = in_modes("subscription", "advance", "arrears")


async def imported(world, *dates, plan="basic", wallet="ok"):
    tenant = await world.add_tenant(wallet=wallet)
    await world.advance_to(MAY)
    for number, date in enumerate(dates):
        relay = Relay(f"r{number}", tenant, f"r{number}", plan, MAY, paid_until=date)
        await world.db.write(import_relay, world.config, relay)
    await world.advance(2)
    return tenant


@IN_ADVANCE
@pytest.mark.both_engines
async def test_it_is_announced_and_billed_from_its_date(world, mode):
    tenant = await imported(world, JUNE)
    coming = (await world.db.read(estimate, world.config, tenant)).next_invoice
    assert (coming.at, coming.amount) == (JUNE, 500)
    await world.advance_to(JUNE - 2 * DAY)
    [text] = world.dms(tenant)
    assert "bills r0 from 1 June 2027" in text
    assert "$5.00 a month" in text
    await world.advance_to(JUNE - 1)
    assert (await cost(world, tenant), await world.status("r0")) == (0, "active")
    await world.advance(HOUR)
    assert world.paid_in_all == 500
    await world.advance_to(JULY + 2 * HOUR)
    assert world.paid_in_all == 1000


@ALL_MODES
async def test_each_relay_has_its_own_date(world, mode):
    tenant = await imported(world, JUNE, JUNE + 15 * DAY, JULY + 20 * DAY)
    await world.advance_to(JULY + 2 * HOUR)
    july_in_advance = 0 if mode == "arrears" else 1000
    assert await cost(world, tenant) == about(500 + 250 + july_in_advance)


@ALL_MODES
@pytest.mark.parametrize("date", [None, MAY - 90 * DAY])
async def test_with_no_time_in_hand_it_is_billed_from_now_with_no_trial(world, mode, date):
    tenant = await imported(world, date)
    await world.advance_to(JUNE + 2 * HOUR)
    assert await cost(world, tenant) == (500 if mode == "arrears" else 1000)


@IN_ADVANCE
@PAYMENT_FIRST
async def test_it_is_no_order_and_its_first_invoice_has_the_usual_grace(world, mode):
    await imported(world, JUNE, wallet=None)
    assert (await world.status("r0"), await world.stored(Order)) == ("active", [])
    await world.advance_to(JUNE + 6 * DAY)
    assert (await owed(world), await world.status("r0")) == ([500], "active")
    await world.advance(days=2)
    assert await world.status("r0") == "delinquent"
    await pay_at(world, JUNE + 9 * DAY)
    await world.advance(HOUR)
    assert (await owed(world), await world.status("r0"), world.paid_in_all) == ([], "active", 500)


@IN_ADVANCE
@PAYMENT_FIRST
async def test_a_relay_that_they_add_is_an_order_with_no_trial(world, mode):
    tenant = await imported(world, JULY, wallet=None)
    added = await world.add_relay(tenant)
    assert (await owed(world), await world.status(added)) == ([500], "pending")
    await world.advance(days=3)
    assert await world.status("r0") == "active"


@IN_ADVANCE
@PAYMENT_FIRST
async def test_an_order_in_the_minutes_before_their_first_invoice_waits_for_its_payment(world, mode):
    tenant = await imported(world, JUNE, wallet=None)
    await world.advance_to(JUNE + 30)
    added = await world.add_relay(tenant)
    await world.advance(HOUR)
    assert (sum(await owed(world)), await world.status(added)) == (1000, "pending")
    await pay_at(world, JUNE + 2 * HOUR)
    assert await world.status(added) == "active"


@ALL_MODES
async def test_switching_off_costs_nothing_and_earns_nothing(world, mode):
    tenant = await imported(world, JUNE)
    await world.switch_off("r0")
    await world.advance_to(JULY + HOUR)
    assert (await cost(world, tenant), world.dms(tenant)) == (0, [])


@ALL_MODES
async def test_100_days_of_basic_are_20_of_growth(world, mode):
    tenant = await imported(world, MAY + 100 * DAY)
    await world.change_plan("r0", "growth")
    await world.advance_to(MAY + 20 * DAY - HOUR)
    assert await cost(world, tenant) == 0
    await world.advance_to(JUNE + HOUR)
    assert await cost(world, tenant) == about(2500 * 11 / 31 if mode == "arrears" else 2500)


@pytest.mark.parametrize(("bought", "tried"), [("basic", "growth"), ("growth", "basic"), ("basic", "free")])
async def test_another_plan_and_back_keeps_the_date(world, bought, tried):
    tenant = await imported(world, JULY, plan=bought)
    await world.change_plan("r0", tried)
    await world.change_plan("r0", bought)
    assert JULY - 60 < (await world.db.read(estimate, world.config, tenant)).next_invoice.at <= JULY


@IN_ADVANCE
async def test_a_date_on_a_free_plan_buys_nothing(world, mode):
    await imported(world, JULY, plan="free")
    await world.change_plan("r0", "basic")
    await world.advance(HOUR)
    assert world.paid_in_all == 500
