from decimal import Decimal

import pytest
from structlog.testing import capture_logs

from caravel_billing.base.clock import DAY, HOUR, MINUTE
from caravel_billing.base.errors import InvalidInput
from caravel_billing.core.usage import price, rating
from caravel_billing.core.usage.reports import store_reports
from caravel_billing.store.credit_records import Entry
from caravel_billing.store.transaction import Tx
from caravel_billing.store.usage_records import Accrual, Reading
from caravel_billing.store.work_records import Run
from tests.core.usage.terms import CALLS, GIB, HOURLY, MIDNIGHT, terms
from tests.stories import subscriber
from tests.world import GOOD_CARD, pubkey_of

pytestmark = pytest.mark.config(terms(HOURLY, CALLS, tick="1h", included={"storage_bytes": 10 * GIB}))


async def storing(world, size, tenant=None):
    """From just after midnight's tick."""
    tenant = tenant or await world.add_tenant(card=GOOD_CARD)
    relay = await world.add_relay(tenant)
    await world.advance_to(MIDNIGHT + 1)
    await world.report(relay, "storage_bytes", size)
    return tenant, relay


async def settled(world):
    return [each for each in await world.stored(Entry) if each.type == "usage"]


async def last_run(world, schedule):
    return [each.counts for each in await world.stored(Run) if each.schedule == schedule][-1]


def test_ten_dollars_is_1356_microcents_a_gib_hour():
    assert rating.hourly_rate(Decimal("10.00"), "usd") == 1356


@pytest.mark.parametrize("downtime", [0, 5 * MINUTE, 3 * DAY])
async def test_100_gib_for_a_day_settles_in_one_entry_whatever_the_restarts(world, downtime):
    await storing(world, 110 * GIB)
    await world.advance_to(MIDNIGHT + 5 * HOUR - 2 * MINUTE)
    world.pass_without_billing(downtime)
    await world.restart()
    await world.advance_to(MIDNIGHT + DAY + 15 * MINUTE)
    entries = await settled(world)
    assert [each.amount_microcents for each in entries] == [3_254_400] * max(1, downtime // DAY)
    assert entries[0].metadata == {
        "drained_microcents": 3_254_400,
        "rate_microcents_per_gib_per_hour": 1356,
        "period_start": MIDNIGHT,
        "period_end": MIDNIGHT + DAY,
        "ticks_count": 24,
    }
    assert await last_run(world, "usage_settlement") == {
        "settled": 1,
        "total_microcents": 3_254_400,
        "negative": 1,
    }


@pytest.mark.both_engines
async def test_ten_pib_does_not_overflow(world):
    await storing(world, 10 * 2**50 + 10 * GIB)
    await world.advance(DAY + HOUR)
    assert [each.amount_microcents for each in await settled(world)] == [10 * 2**20 * 1356 * 24]


async def test_a_shorter_tick_charges_the_same_and_settles_at_the_configured_time(world):
    await world.restart({"usage.tick": "30m", "usage.settle_at": "06:00"})
    await storing(world, 110 * GIB)
    await world.advance(DAY + 7 * HOUR)
    (entry,) = await settled(world)
    assert (entry.amount_microcents, entry.metadata["ticks_count"]) == (3_254_400, 48)
    assert entry.created_at == MIDNIGHT + DAY + 6 * HOUR


@pytest.mark.parametrize(
    ("is_admin", "bill_admins", "size", "rows"),
    [(False, False, 10, 0), (True, False, 11, 0), (True, True, 11, 1)],
)
async def test_a_zero_charge_and_an_admins_relay_write_no_row(world, is_admin, bill_admins, size, rows):
    await world.restart({"usage.bill_admins": bill_admins})
    await storing(world, size * GIB, pubkey_of("admin") if is_admin else None)
    await world.advance(HOUR)
    assert len(await world.stored(Accrual)) == rows


async def test_a_new_price_applies_from_the_next_tick(world):
    await storing(world, 11 * GIB)
    await world.advance(HOUR)
    await world.db.write(price.set_storage_price, world.config, "20", admin="test")
    await world.advance(HOUR)
    assert [each.microcents for each in await world.stored(Accrual)] == [1356 + 2712]
    for bad in ("0", "-1", "ten", "0.000001"):
        with pytest.raises(InvalidInput):
            await world.db.write(price.set_storage_price, world.config, bad, admin="test")


@pytest.mark.parametrize(
    ("stored", "configured", "expected", "errors"),
    [("12", "11", "12", 0), (None, "11", "11", 0), ("oops", "11", "11", 1), ("-3", "free", "10.00", 2)],
)
async def test_the_price_falls_back_past_a_bad_value_with_an_error(
    world, stored, configured, expected, errors
):
    await world.restart({"meters": [{**HOURLY, "price": configured}]})
    if stored:
        await world.db.write(Tx.put_setting, price.SETTING, stored)
    with capture_logs() as logged:
        found = await world.db.read(price.storage_price, world.config)
    assert (str(found.per_tib_month), [each["log_level"] for each in logged]) == (
        expected,
        ["error"] * errors,
    )


async def test_one_tenants_error_stops_no_other(world, monkeypatch):
    broken, _ = await subscriber(world, card=GOOD_CARD)
    tenant, _ = await storing(world, 11 * GIB)
    monkeypatch.setattr(rating, "is_exempt", lambda _config, pubkey: not 1 / (pubkey != broken))
    await world.advance(HOUR)
    assert [each.tenant for each in await world.stored(Accrual)] == [tenant]
    assert await last_run(world, "usage_tick") == {"charged": 1, "failed": 1}


async def test_switching_off_around_the_tick_saves_nothing(world):
    _, relay = await storing(world, 11 * GIB)
    await world.advance(HOUR - MINUTE)
    await world.switch_off(relay)
    await world.advance(2 * HOUR)
    assert [each.microcents for each in await world.stored(Accrual)] == [1356]


async def test_a_prepaid_balance_that_runs_low_gets_one_dm(world):
    await world.restart({"usage.tick": "24h"})
    tenant, _ = await storing(world, 110 * GIB)
    await world.gift(tenant, 30)
    await world.advance(days=12)
    (text,) = world.dms(tenant)
    assert "your prepaid balance is down to $0.20" in text


@pytest.mark.both_engines
async def test_bad_reports_are_refused_alone_and_a_repeat_counts_once(world):
    _, relay = await subscriber(world, card=GOOD_CARD)
    good = {"id": "a", "relay": relay, "meter": "storage_bytes", "value": 5, "breakdown": {"media": 3}}
    changes = [
        {"value": -1},
        {"relay": "r"},
        {"meter": "m"},
        {"at": world.clock.now() + HOUR},
        {"value": 1.5},
    ]
    batch = [*(good | {"id": str(n)} | change for n, change in enumerate(changes)), "text", good, good]
    receipt = await world.db.write(store_reports, world.config, batch)
    assert (receipt.accepted, receipt.repeated) == (1, 1)
    for refused, word in zip(
        receipt.refused, ["value", "relay", "meter", "future", "value", "object"], strict=True
    ):
        assert word in refused.reason
    assert (await world.db.write(store_reports, world.config, [good | {"value": 9}])).repeated == 1
    assert [(each.value, each.breakdown) for each in await world.stored(Reading)] == [(5, {"media": 3})]
    with pytest.raises(InvalidInput, match="at most 1,000"):
        await world.db.write(store_reports, world.config, [good] * 1001)


@pytest.mark.parametrize(("keep", "values"), [("365d", [1, 2, 3]), ("0s", [3])])
async def test_snapshots_are_kept_as_long_as_the_operator_says(world, keep, values):
    await world.restart({"usage.keep_snapshots": keep, "usage.tick": "24h"})
    _, relay = await subscriber(world, card=GOOD_CARD)
    for value in (1, 2, 3):
        await world.report(relay, "storage_bytes", value)
        await world.advance(DAY)
    assert [each.value for each in await world.stored(Reading)] == values
