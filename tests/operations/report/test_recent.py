import threading

import anyio
import pytest

from caravel_billing.base.clock import DAY, MINUTE, Clock, add_months, month_start
from caravel_billing.base.errors import InvalidInput
from caravel_billing.operations.report import recent
from caravel_billing.operations.report.monthly import report_of
from caravel_billing.operations.report.recent import quick_report, recent_reports
from caravel_billing.operations.report.sections import cells, headlines, sections
from caravel_billing.store.opening import open_database
from caravel_billing.store.transaction import Tx
from caravel_billing.work.queue import busy_keys
from tests.stories import subscriber
from tests.world import GOOD_CARD, START

pytestmark = pytest.mark.anyio

APRIL = month_start(START)
MAY = add_months(APRIL, 1)


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(recent, "MAX_SMALL_ACTIVITIES", 0)


async def collected(world):
    return [(each.month, each.totals.collected) for each in await recent_reports(world.db, world.config)]


async def paying(world, month):
    tenants = (await report_of(world.db, world.config, month)).tenants
    return tenants.at_start, tenants.new, tenants.lost


@pytest.mark.both_engines
async def test_a_tenant_is_new_or_lost_by_whether_a_paid_plan_is_served_at_each_end_of_the_month(world):
    stayer, first = await subscriber(world, card=GOOD_CARD)
    _, leaving = await subscriber(world, card=GOOD_CARD)
    _, shrinking = await subscriber(world, card=GOOD_CARD)
    growing = await world.add_relay(await world.add_tenant(card=GOOD_CARD), "free")
    await world.switch_off((await subscriber(world, card=GOOD_CARD))[1])
    await subscriber(world)  # never pays, and is suspended
    await world.advance_to(MAY + 5 * DAY)

    await world.add_relay(stayer)
    await world.switch_off(first)
    await world.switch_off(leaving)
    await world.change_plan(shrinking, "free")
    await world.change_plan(growing, "basic")

    assert [await paying(world, month) for month in (APRIL, MAY)] == [(0, 3, 0), (3, 1, 2)]
    may = await report_of(world.db, world.config, MAY)
    (section,) = (each for each in sections(may) if each.title == "Paying tenants")
    rows = [cells(line, "usd") for line in (*section.lines, section.total)]
    assert rows == [["At the start", "3"], ["New", "1"], ["Lost", "-2"], ["Total", "2"]]
    assert (headlines(may)["New tenants"], headlines(may)["Lost tenants"]) == ("1", "2")


@pytest.mark.config({"plans": [{"id": "basic", "amount": 500, "trial": "40d"}]})
async def test_a_tenant_on_a_trial_is_new_only_once_it_is_over(world):
    await subscriber(world, card=GOOD_CARD)
    await world.advance_to(MAY + 20 * DAY)

    assert [await paying(world, month) for month in (APRIL, MAY)] == [(0, 0, 0), (0, 1, 0)]


@pytest.mark.both_engines
async def test_a_small_installation_sees_a_payment_at_once(world):
    assert await collected(world) == [("2027-04", 0)]
    await subscriber(world, card=GOOD_CARD)
    assert await collected(world) == [("2027-04", 500)]
    with pytest.raises(InvalidInput, match="has not begun"):
        await quick_report(world.db, world.config, MAY)


async def test_no_more_than_twelve_months_are_given(world):
    await world.add_tenant()
    world.pass_without_billing(400 * DAY)

    months = [month for month, _ in await collected(world)]
    assert (len(months), months[0], months[-1]) == (12, "2027-06", "2028-05")


@pytest.mark.both_engines
async def test_a_large_installation_shows_a_copy_that_is_refreshed_only_after_a_look(world, large):
    await subscriber(world, card=GOOD_CARD)
    assert await collected(world) == [("2027-04", 500)]
    await subscriber(world, card=GOOD_CARD)
    assert await collected(world) == [("2027-04", 500)]
    assert not await world.db.read(busy_keys, recent.REPORT_COPIES)

    await world.advance(6 * MINUTE)
    assert await collected(world) == [("2027-04", 500)]
    await world.settle()
    assert await quick_report(world.db, world.config, APRIL) == await report_of(world.db, world.config, APRIL)
    assert await collected(world) == [("2027-04", 1000)]
    assert not await world.db.read(busy_keys, recent.REPORT_COPIES)


async def test_a_kept_report_replaces_the_copy_of_its_month(world, large):
    await subscriber(world, card=GOOD_CARD)
    await collected(world)
    await subscriber(world, card=GOOD_CARD)
    await world.advance_to(MAY + 3 * DAY)

    assert await collected(world) == [("2027-04", 1000), ("2027-05", 1000)]


async def test_with_no_daemon_an_old_copy_is_made_again_by_whoever_looks(world, large):
    await subscriber(world, card=GOOD_CARD)
    await collected(world)
    await subscriber(world, card=GOOD_CARD)
    world.pass_without_billing(DAY)

    assert await collected(world) == [("2027-04", 1000)]


async def test_an_ordinary_read_does_not_wait_for_a_long_one(tmp_path):
    begun, may_end = threading.Event(), threading.Event()
    async with open_database(f"sqlite:///{tmp_path}/db", Clock()) as db, anyio.create_task_group() as tasks:
        tasks.start_soon(db.long_read, lambda tx: (begun.set(), may_end.wait(20)))
        await anyio.to_thread.run_sync(begun.wait)
        with anyio.fail_after(10):
            assert await db.read(Tx.setting, "anything") is None
        may_end.set()
