"""Another daemon on the same database, which works while the first is in the middle of a job."""

from contextlib import suppress

from caravel_billing.base.clock import HOUR, MINUTE
from caravel_billing.base.errors import Unavailable
from caravel_billing.daemon import Daemon
from caravel_billing.work import queue

PAST_THE_LEASE = (1, 1, 15 * MINUTE, 2 * HOUR)


async def overlap(world, job):
    """The first waits for an answer. Its own subject falls due again, as at any webhook."""
    with world.without_crashes():
        await world.db.write(queue.mark_due, job.lease.kind, [job.lease.key])
        await _work(world, 0)


async def take_over(world):
    """The first is frozen until after its lease has run out."""
    with world.without_crashes():
        world.pass_without_billing(world.config.database.lease)
        await _work(world, world.random.choice(PAST_THE_LEASE))


async def _work(world, seconds):
    if world.meddle and world.random.random() < 0.3:
        with suppress(Unavailable):
            await world.meddle()
    first, world.daemon = world.daemon, Daemon(world.new_services())
    try:
        await world.advance(seconds)
    finally:
        world.daemon = first
