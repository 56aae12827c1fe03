import json
from itertools import permutations

import pytest

from caravel_billing.base.clock import DAY, HOUR, MINUTE, add_months
from caravel_billing.core.usage import price
from caravel_billing.gateways.nostr.stream import StreamEvent
from caravel_billing.store.transaction import Tx
from caravel_billing.store.usage_records import MICROCREDITS, Accrual, Pool, PoolCycle, SeenReport, Use
from caravel_billing.stream.inbound import receive_events
from tests.core.usage.terms import (
    BY_CREDITS,
    CALLS,
    GB,
    GIB,
    HOURLY,
    JUNE,
    MAY,
    MIDNIGHT,
    cash_microcents,
    check_books,
    every_mode,
    metered,
    stated,
    terms,
)

CENT = 1_000_000
DEAR_CALLS = {**CALLS, "price": "0.10"}
OBJECTS = {"id": "objects", "kind": "gauge", "pricing": "per_unit", "price": "0.0001"}
BASIC, GROWTH = {"id": "basic", "amount": 500}, {"id": "growth", "amount": 2500, "included": {"calls": 1000}}
two_plans = pytest.mark.config({"meters": [DEAR_CALLS], "plans": [{"id": "free"}, BASIC, GROWTH]})
pooled = pytest.mark.config(terms({**CALLS, "pricing": "credits", "price": "1"}, BY_CREDITS, credits=1000))


async def credits_left(world):
    (pool,) = await world.stored(Pool)
    return pool.balance_microcredits / MICROCREDITS


@two_plans
@every_mode
@pytest.mark.both_engines
async def test_1800_calls_on_growth_reported_after_a_move_to_basic_cost_80_dollars(world, mode):
    tenant, relay = await metered(world, "growth")
    await world.advance_to(MAY + 2 * DAY)
    await world.change_plan(relay, "basic")
    await world.report(relay, "calls", 1800, at=MAY - DAY)
    await world.advance_to(JUNE + DAY)
    assert await stated(world) == [("invoiced", 8000)]
    assert await check_books(world, tenant) == 8000 * CENT


@two_plans
async def test_the_order_in_which_counts_arrive_changes_nothing(world):
    relays = [await metered(world, "growth") for _ in range(6)]
    await world.advance_to(MIDNIGHT + DAY)
    for plan in ("basic", "free"):
        for _, relay in relays:
            await world.change_plan(relay, plan)
        await world.advance(DAY)
    counts = [(900, MIDNIGHT), (300, MIDNIGHT + DAY + HOUR), (5000, MIDNIGHT + 2 * DAY + 2 * HOUR)]
    for (tenant, relay), order in zip(relays, permutations(counts), strict=True):
        for value, at in order:
            await world.report(relay, "calls", value, at=at)
        assert await check_books(world, tenant) == 3000 * CENT  # only the 300 on Basic


@two_plans
async def test_a_late_count_has_the_price_and_allowance_of_its_time_though_its_plan_is_gone(world):
    tenant, relay = await metered(world, "growth")
    await world.advance_to(MIDNIGHT + DAY)
    await world.change_plan(relay, "basic")
    await world.restart({"plans": [BASIC], "meters": [{**CALLS, "price": "1"}]})
    await world.report(relay, "calls", 2)
    await world.report(relay, "calls", 1800, at=MIDNIGHT)
    await world.report(relay, "calls", 10, at=MIDNIGHT - 13 * HOUR)  # before the relay's first activity
    assert await check_books(world, tenant) == (8100 + 200) * CENT


@two_plans
async def test_a_late_count_from_the_second_of_a_change_has_the_new_plan_though_the_old_one_is_back(world):
    tenant, relay = await metered(world, "free")
    await world.advance_to(MIDNIGHT)
    await world.change_plan(relay, "basic")
    await world.advance(DAY)
    await world.change_plan(relay, "free")
    await world.report(relay, "calls", 30, at=MIDNIGHT)
    assert await check_books(world, tenant) == 300 * CENT


@two_plans
async def test_what_was_counted_before_reports_were_stored_keeps_its_charge(world):
    tenant, relay = await metered(world, "growth")
    old = {"quantity": 1500, "opening_quantity": 1500, "charged_microcents": 7, "opening_microcents": 7}
    await world.db.write(Tx.add, Use(relay, "calls", add_months(MAY, -1), tenant, **old))
    await world.advance_to(MIDNIGHT + DAY)
    await world.change_plan(relay, "basic")
    await world.report(relay, "calls", 10, at=MIDNIGHT)
    assert await check_books(world, tenant) == 100 * CENT + 7


@every_mode
@pytest.mark.config(terms(OBJECTS))
async def test_a_late_reading_is_billed_until_the_next_reading_and_an_overcharge_goes_to_cash(world, mode):
    tenant, relay = await metered(world)
    await world.advance_to(MAY - 2 * DAY)
    await world.report(relay, "objects", 1000)
    await world.advance_to(MAY)
    await world.report(relay, "objects", 0)
    await world.advance_to(MAY + 2 * DAY)
    assert await stated(world) == [("invoiced", 480)]
    for _ in range(2):
        await world.report(relay, "objects", 500, at=MAY - 10 * HOUR)
        assert await cash_microcents(world, tenant) == 50 * CENT
    await world.report(relay, "objects", 2000, at=MAY - 3 * DAY)
    await world.advance_to(JUNE + DAY)
    assert await stated(world) == [("invoiced", 480), ("invoiced", 480)]
    assert await check_books(world, tenant) == 910 * CENT


@pytest.mark.both_engines
@pytest.mark.config(terms(HOURLY, tick="1h"))
async def test_a_late_size_changes_the_ticks_that_it_governs_at_the_rate_of_each(world):
    tenant, relay = await metered(world)
    await world.advance_to(MIDNIGHT + 2 * HOUR + MINUTE)
    await world.db.write(price.set_storage_price, world.config, "20", admin="test")
    await world.advance(HOUR)
    await world.report(relay, "storage_bytes", 10 * GIB, at=MIDNIGHT + 1)
    assert [(each.microcents, each.ticks) for each in await world.stored(Accrual)] == [
        (2 * 13_560 + 27_120, 3)
    ]
    await world.report(relay, "storage_bytes", 0, at=MIDNIGHT + 2 * HOUR)
    assert [(each.microcents, each.ticks) for each in await world.stored(Accrual)] == [(13_560, 1)]
    await world.advance(DAY)
    assert await cash_microcents(world, tenant) == -13_560
    await world.report(relay, "storage_bytes", GIB, at=MIDNIGHT + MINUTE)
    assert await cash_microcents(world, tenant) == -1356
    await world.report(relay, "storage_bytes", 3 * GIB, at=MIDNIGHT + 2 * MINUTE)
    await world.advance(DAY)
    assert (await cash_microcents(world, tenant), await check_books(world, tenant)) == (-4068, 4068)


@pytest.mark.config(terms(HOURLY, tick="1h"))
async def test_missed_ticks_are_caught_up_on_the_terms_of_their_time(world):
    _, relay = await metered(world, "basic")
    await world.advance_to(MIDNIGHT + 1)
    await world.report(relay, "storage_bytes", 2 * GIB)
    world.pass_without_billing(2 * HOUR)
    await world.restart(terms({**HOURLY, "price": "20"}, tick="1h", included={"storage_bytes": GIB}))
    await world.advance(HOUR)
    assert [each.microcents for each in await world.stored(Accrual)] == [2 * 2 * 1356 + 2712]


@pooled
@every_mode
@pytest.mark.parametrize(
    ("calls", "left", "statements"), [(700, 1250, []), (900, 1100, []), (1400, 1000, [("invoiced", 200)])]
)
async def test_late_use_draws_on_what_expired_then_on_what_rolled_over(world, mode, calls, left, statements):
    await world.restart({"usage.rollover_percent": 25})
    tenant, relay = await metered(world, "basic")
    await world.advance_to(MAY + 2 * DAY)
    await world.report(relay, "calls", calls, at=MAY - DAY)
    await world.advance(DAY)
    assert await credits_left(world) == left
    await world.advance_to(JUNE + DAY)
    assert await stated(world) == statements
    await check_books(world, tenant)


@pooled
@pytest.mark.parametrize("is_stored", [True, False])
async def test_a_month_that_spans_two_cycles_draws_on_each_for_its_own_days(world, is_stored):
    await world.restart({"usage.allocation_day": 5})
    tenant, relay = await metered(world, "basic")
    await world.report(relay, "calls", 300)
    await world.advance(days=6)
    if not is_stored:
        await world.db.write(Tx.remove, PoolCycle)
    await world.report(relay, "calls", 40)
    await world.report(relay, "calls", 800, at=MIDNIGHT)
    await world.advance(DAY)
    assert (await credits_left(world), await check_books(world, tenant)) == (960, 50 * CENT)


@pooled
async def test_a_late_lower_reading_gives_credits_back(world):
    _, relay = await metered(world, "basic")
    await world.advance_to(MIDNIGHT)
    await world.report(relay, "storage_bytes", 20 * GB)
    await world.advance(2 * DAY + HOUR)
    assert await credits_left(world) == 600
    await world.report(relay, "storage_bytes", 0, at=MIDNIGHT + 12 * HOUR)
    assert await credits_left(world) == 900


@two_plans
async def test_a_change_of_plan_that_is_reported_late_corrects_the_counts_since(world):
    tenant, relay = await metered(world, "basic")
    await world.advance_to(MIDNIGHT + 2 * HOUR)
    await world.report(relay, "calls", 1800)
    moved = {"id": relay, "tenant": tenant, "subdomain": relay, "plan": "growth", "status": "active"}
    body = {"type": "update_relay", "seq": 1, "at": MIDNIGHT + HOUR, "relay": moved}
    await receive_events(
        world.services, [StreamEvent("1", "", world.clock.now(), "caravel/activity", json.dumps(body))]
    )
    await world.advance(DAY)
    assert await check_books(world, tenant) == 8000 * CENT


@pytest.mark.both_engines
@pytest.mark.config(terms(HOURLY, CALLS) | {"usage.keep_snapshots": "0s"})
async def test_a_size_is_forgotten_with_its_snapshot_and_time_before_that_is_not_rated_again(world):
    tenant, relay = await metered(world)
    for size in (2 * GIB, 0):
        await world.report(relay, "storage_bytes", size)
        await world.advance(DAY)
    assert {each.value for each in await world.stored(SeenReport)} == {None, 0}
    await world.report(relay, "storage_bytes", 2 * GIB, at=MIDNIGHT - HOUR)
    await world.advance(DAY)
    assert await check_books(world, tenant) == 2 * 24 * 1356
