import itertools
import shutil
from contextlib import ExitStack

import pytest

from tests.simulation.faults import FaultyWorld
from tests.simulation.history import SETUPS, TAXED_FROM_SEED, run_history
from tests.simulation.offers import Offers
from tests.simulation.safeguards import REMOVALS
from tests.simulation.verdict import Unfair
from tests.world import GOOD_CARD, open_world


def plain_seeds(limit):
    """Those with monthly subscriptions in Stripe, and no usage."""
    return [seed for seed in range(0, limit, 4) if not Offers(seed, SETUPS[seed % len(SETUPS)]).kinds]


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


async def test_a_seed_replays_its_history(sqlite_template, tmp_path):
    runs = []
    for name in ("first", "second"):
        story, url = [], f"sqlite:///{shutil.copy(sqlite_template, tmp_path / name)}"
        runs.append((await run_history(3, url, story), story))
    assert runs[0] == runs[1]


@pytest.mark.slow
async def test_it_notices_a_missing_safeguard(sqlite_template, tmp_path):
    with ExitStack() as stack, pytest.raises(AssertionError, match="sats are accounted for"):
        REMOVALS["operators-check"](stack)
        for seed in plain_seeds(400):
            await run_history(seed, f"sqlite:///{shutil.copy(sqlite_template, tmp_path / str(seed))}")


@pytest.mark.slow
async def test_the_judge_notices_when_periods_are_not_compared(sqlite_template, tmp_path):
    with ExitStack() as stack, pytest.raises(Unfair, match="a period costs what it was worth"):
        REMOVALS["comparison"](stack)
        for seed in plain_seeds(40):
            await run_history(seed, f"sqlite:///{shutil.copy(sqlite_template, tmp_path / str(seed))}")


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
