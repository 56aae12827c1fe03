"""What the stories about refunds and debts share."""

import pytest

from caravel_billing.base.clock import HOUR
from caravel_billing.operations.actions.action import Actor
from caravel_billing.operations.audit import audit
from caravel_billing.operations.audit.violation import NOTE
from caravel_billing.store.work_records import AdminAction

IN_ADVANCE = pytest.mark.config({"billing.mode": "advance"})
WITH_OR_WITHOUT_STRIPE = pytest.mark.parametrize(
    "mode", ["subscription", pytest.param("advance", marks=IN_ADVANCE)]
)


@pytest.fixture(autouse=True)
async def the_audit_holds(world):
    yield
    await world.advance(3 * HOUR)
    breaches = [each for each in await audit(world.services) if each.check != NOTE]
    assert (breaches, await world.failing_work()) == ([], {})


async def do(world, action, key=None):
    await action.perform(world.services, world.daemon.worker, Actor("admin", key))
    await world.advance(2)


async def says(world, action):
    return await world.db.read(action.describe, world.config)


async def logged(world):
    return [each.action for each in await world.stored(AdminAction)]
