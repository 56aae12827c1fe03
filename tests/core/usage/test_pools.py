import pytest

from caravel_billing.base.clock import DAY, HOUR, add_months
from caravel_billing.core.usage.pools import end_cycles
from caravel_billing.store.usage_records import MICROCREDITS, Pool, PoolEntry
from tests.core.usage.terms import BY_CREDITS, CALLS, GB, MAY, MIDNIGHT, terms
from tests.stories import open_invoice, subscriber
from tests.world import GOOD_CARD, pubkey_of

CALLS_BY_CREDITS = {**CALLS, "pricing": "credits", "price": "0.5"}
INCLUDED = {"storage_bytes": 100 * GB, "calls": 100}
pytestmark = pytest.mark.config(terms(BY_CREDITS, CALLS_BY_CREDITS, included=INCLUDED, credits=1000))


async def credits_left(world):
    (pool,) = await world.stored(Pool)
    assert pool.balance_microcredits == sum(each.microcredits for each in await world.stored(PoolEntry))
    return pool.balance_microcredits / MICROCREDITS


@pytest.mark.both_engines
async def test_an_average_of_120_gb_against_100_consumes_200_credits(world):
    _, relay = await subscriber(world, card=GOOD_CARD)
    await world.advance_to(MIDNIGHT)
    await world.report(relay, "storage_bytes", 80 * GB)
    await world.advance(12 * HOUR)
    await world.report(relay, "storage_bytes", 160 * GB)
    await world.advance(13 * HOUR)
    assert await credits_left(world) == 800


@pytest.mark.both_engines
async def test_a_pool_at_minus_1000_becomes_a_five_dollar_line_and_one_dm(world):
    tenant, relay = await subscriber(world, card=GOOD_CARD)
    for calls in (2000, 2100):
        await world.report(relay, "calls", calls)
        await world.advance(DAY)
    assert await credits_left(world) == -1000
    await world.advance_to(MAY + HOUR)
    statement = (await world.invoices(tenant))[-1]
    lines = [(line["description"], line["amount"]) for line in statement["lines"]["data"]]
    assert (lines, statement["status"]) == ([(f"{relay}: credit overage, 2027-04", 500)], "paid")
    assert await credits_left(world) == 1000
    assert [text for text in world.dms(tenant) if "credits left" in text] == world.dms(tenant)[:1]


@pytest.mark.parametrize(("percent", "left"), [(0, 1000), (25, 1250), (500, 1900)])
async def test_unused_credits_roll_over_as_configured_on_the_allocation_day(world, percent, left):
    await world.restart({"usage.rollover_percent": percent, "usage.allocation_day": 5})
    _, relay = await subscriber(world, card=GOOD_CARD)
    await world.report(relay, "calls", 300)
    await world.advance(days=3)
    assert await credits_left(world) == 900
    await world.advance(DAY)
    assert await credits_left(world) == left


async def test_credits_wait_for_payment_and_are_granted_once_a_month(world):
    tenant, relay = await subscriber(world)
    assert await credits_left(world) == 0
    await world.pay_from_link(await open_invoice(world, tenant))
    assert await credits_left(world) == 1000
    await world.switch_off(relay)
    await world.add_card(tenant)
    await world.switch_on(relay)
    assert await credits_left(world) == 1000


async def test_old_entries_are_folded_into_one_opening_entry(world):
    await world.restart({"usage.rollover_percent": 5000})
    tenant, _ = await subscriber(world, card=GOOD_CARD)
    for months in range(14):
        start = add_months(MAY, months)
        world.clock.advance_to_ms((start + HOUR) * 1000)
        await world.db.write(end_cycles, world.config, [tenant], start)
    entries = sorted(await world.stored(PoolEntry), key=lambda each: each.created_at)
    assert [each.type for each in entries] == ["opening", *["allocation"] * 13]
    assert await credits_left(world) == 15_000


async def test_the_weekly_check_tells_the_admins_of_low_pools_and_silent_relays(world):
    _, relay = await subscriber(world, card=GOOD_CARD)
    await world.report(relay, "storage_bytes", 1)
    await world.report(relay, "calls", 2000)
    await world.advance(days=12)
    first, second = world.dms(pubkey_of("admin"))
    assert f"found:\nPools under 10%: 1, such as {relay}.\nhttps:" in first
    assert f"Relays that have not reported for 7 days: 1, such as {relay}.\nhttps:" in second


@pytest.mark.parametrize(
    ("off_at", "on_at", "left"), [(DAY + 840, DAY + 960, 800), (DAY // 2, DAY + 840, 900)]
)
async def test_a_day_is_billed_for_the_time_served_whatever_holds_when_it_is_settled(
    world, off_at, on_at, left
):
    _, relay = await subscriber(world, card=GOOD_CARD)
    await world.advance_to(MIDNIGHT)
    await world.report(relay, "storage_bytes", 120 * GB)
    await world.advance_to(MIDNIGHT + off_at)
    await world.switch_off(relay)
    await world.advance_to(MIDNIGHT + on_at)
    await world.switch_on(relay)
    await world.advance(HOUR)
    assert await credits_left(world) == left


async def test_a_moment_on_a_bigger_plan_earns_no_credits(world):
    plans = [
        {"id": "basic", "amount": 500, "credits": 1000},
        {"id": "growth", "amount": 2500, "credits": 10_000},
    ]
    await world.restart({"plans": plans})
    _, relay = await subscriber(world, card=GOOD_CARD)
    await world.advance_to(MAY - 15 * DAY)
    await world.change_plan(relay, "growth")
    assert round(await credits_left(world)) == 5500
    await world.change_plan(relay, "basic")
    assert round(await credits_left(world)) == 1000
