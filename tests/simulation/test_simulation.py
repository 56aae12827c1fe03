import itertools
import shutil

import anyio
import pytest

from tests.simulation import reach
from tests.simulation.__main__ import make_template, run_one
from tests.simulation.faults import FaultyWorld
from tests.simulation.history import PARTS, SETUPS, TAXED_FROM_SEED, run_history
from tests.simulation.safeguards import REMOVALS
from tests.simulation.shrinking import shrink
from tests.world import GOOD_CARD, open_world

# A seed that fails without each safeguard, and the promise that then breaks.
WITHOUT = {
    "hold": (3, "collected twice"),
    "stored-key": (2, "at most one subscription"),
    "operators-check": (8, "sats are accounted for"),
    "waiting": (2, "collected twice"),
    "comparison": (4, "a period costs what it was worth"),
    "lease": (8, "a DM is sent once"),
}


@pytest.mark.sqlite_only
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 2 * len(SETUPS)))]
)
async def test_the_guarantees_hold(database_url, seed):
    assert (await run_history(seed, database_url))["points"] > 0


@pytest.mark.postgres_only
@pytest.mark.parametrize("seed", [40])
@pytest.mark.slow
async def test_the_guarantees_hold_on_postgresql(database_url, seed):
    assert (await run_history(seed, database_url))["points"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", [TAXED_FROM_SEED + each for each in (0, 2, 3)])
async def test_the_guarantees_hold_with_tax(database_url, seed):
    assert (await run_history(seed, database_url))["points"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", [36, 1005])
async def test_the_guarantees_hold_across_a_change_of_mode(database_url, seed):
    await run_history(seed, database_url, story := [])
    assert "leaves the mode" in [each[2] for each in story]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "upheaval"),
    [(20032, "be_down_for_weeks"), (20163, "make_a_plan_free"), (302, "lower_the_limit_on_statements")],
)
async def test_the_guarantees_hold_through_an_upheaval(database_url, seed, upheaval):
    await run_history(seed, database_url, story := [])
    assert upheaval in [each[2] for each in story if each[3]]


async def test_a_seed_replays_its_history(sqlite_template, tmp_path):
    runs = []
    for name in ("first", "second"):
        story, url = [], f"sqlite:///{shutil.copy(sqlite_template, tmp_path / name)}"
        runs.append((await run_history(3, url, story), story))
    assert runs[0] == runs[1]


@pytest.fixture
def template(tmp_path):
    anyio.run(make_template, tmp_path / "template.db")
    return tmp_path / "template.db"


@pytest.mark.slow
@pytest.mark.parametrize("safeguard", REMOVALS)
def test_it_notices_a_missing_safeguard(template, safeguard):
    """A change to billing can move a seed's faults, so others stand by."""
    known, promise = WITHOUT[safeguard]
    runs = (run_one(template, safeguard, PARTS, seed) for seed in (known, *range(60)))
    failed = next((each for each in runs if promise in each.failure), None)
    assert failed, f"no history broke the promise: {promise}"
    assert run_one(template, None, PARTS, failed.seed).failure == ""


def test_shrinking_leaves_only_the_parts_that_a_failure_needs():
    needed = ["tenant2", "freeze", "turn3", "turn17"]
    assert shrink(lambda parts: set(needed) <= set(parts), PARTS, tries=200) == needed


def test_a_history_of_one_part_reaches_a_renewal_and_no_dispute(template):
    outcome = run_one(template, None, ["steady"], 4)
    reached = [name for key, name in reach.everything().items() if key in outcome.reached]
    assert outcome.failure == ""
    assert "state invoices.reason = renewal" in reached
    assert "state reversals.kind = dispute" not in reached
    assert any("ask the wallet to pay" in name for name in reached)
    assert not any("yearly renewal" in name for name in reached)


async def test_a_crash_anywhere_in_a_first_invoice_collects_once(sqlite_template, tmp_path):
    for point in itertools.count(1, 3):
        url = f"sqlite:///{shutil.copy(sqlite_template, tmp_path / str(point))}"
        async with open_world(url, kind=FaultyWorld) as world:
            tenant = await world.add_tenant(wallet="ok", card=GOOD_CARD)
            await world.gift(tenant, 100)
            world.crash_at = world.seen["points"] + point
            await world.add_relay(tenant)
            world.crash_at = None
            await world.advance(60)
            assert (world.sats_received, world.paid_in_all) == (4000, 400), point
            assert ((await world.funds(tenant)).total, len(await world.subscriptions(tenant))) == (0, 1), (
                point
            )
            if not world.seen["restarts"]:
                break
    assert point > 60
