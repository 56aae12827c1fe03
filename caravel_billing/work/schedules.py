"""Jobs that follow the wall clock. Each slot is stored when done, so restarts and nodes do not repeat it."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

import structlog
from sqlalchemy import bindparam, func, select

from caravel_billing.base.clock import MINUTE, Clock, add_months, month_start
from caravel_billing.store.database import Database
from caravel_billing.store.query import Query
from caravel_billing.store.transaction import Tx
from caravel_billing.store.work_records import Run, runs
from caravel_billing.work import queue
from caravel_billing.work.worker import Job

log = structlog.get_logger()

KIND = "schedule"
_LAST_SLOT = Query(select(func.max(runs.c.slot)).where(runs.c.schedule == bindparam("name")))


@dataclass(frozen=True)
class Every:
    seconds: int
    offset_seconds: int = 0

    def latest(self, now: int) -> int:
        """The last slot at or before `now`."""
        return now - (now - self.offset_seconds) % self.seconds

    def after(self, moment: int) -> int:
        return self.latest(moment) + self.seconds


@dataclass(frozen=True)
class Monthly:
    offset_seconds: int  # from the start of the calendar month

    def latest(self, now: int) -> int:
        return month_start(now - self.offset_seconds) + self.offset_seconds

    def after(self, moment: int) -> int:
        return add_months(month_start(moment - self.offset_seconds), 1) + self.offset_seconds


@dataclass(frozen=True)
class Schedule:
    name: str
    slots: Every | Monthly
    run: Callable[[int], Awaitable[dict[str, int]]]  # given the slot; answers with its counts
    catches_up: bool = False  # each missed slot is run, rather than the latest alone
    at_start: bool = False  # also run whenever a daemon starts
    follows: str | None = None  # a schedule that must first have run every slot up to this one's


class Scheduler:
    def __init__(self, db: Database, clock: Clock, schedules: Sequence[Schedule]) -> None:
        self._db = db
        self._clock = clock
        self._schedules = {schedule.name: schedule for schedule in schedules}

    def start(self, tx: Tx) -> None:
        for schedule in self._schedules.values():
            if schedule.at_start:
                tx.put_setting(_asked(schedule), str(tx.now))
        queue.mark_due(tx, KIND, self._schedules)

    async def handle(self, job: Job) -> None:
        schedule = self._schedules.get(job.lease.key)
        if schedule is None:  # switched off in the configuration, so there will be nothing to catch up
            await self._db.write(Tx.remove, Run, runs.c.schedule == job.lease.key)
            return
        slot = await self._db.read(_next_slot, schedule)
        if slot <= self._clock.now():
            leader = self._schedules.get(schedule.follows or "")
            if leader and await self._db.read(_next_slot, leader) <= slot:
                job.due_at_ms = (self._clock.now() + MINUTE) * 1000  # or as soon as that has run
                return
            counts = await schedule.run(slot)
            log.info("schedule_ran", schedule=schedule.name, slot=slot, **counts)
            slot = await self._db.write(self._record, job.lease, schedule, slot, counts)
        job.due_at_ms = slot * 1000

    def _record(
        self, tx: Tx, lease: queue.Lease, schedule: Schedule, slot: int, counts: dict[str, int]
    ) -> int:
        queue.check_held(tx, lease)
        tx.add_new(Run(schedule.name, slot, tx.now, counts))
        followers = [each for each in self._schedules.values() if each.follows == schedule.name]
        queue.mark_due(tx, KIND, [each.name for each in followers if _next_slot(tx, each) <= tx.now])
        return _next_slot(tx, schedule)


def last_slot(tx: Tx, name: str) -> int | None:
    slot: int | None = tx.scalar(_LAST_SLOT, {"name": name})
    return slot


def _asked(schedule: Schedule) -> str:
    return f"schedule_asked:{schedule.name}"


def _next_slot(tx: Tx, schedule: Schedule) -> int:
    last, latest = last_slot(tx, schedule.name), schedule.slots.latest(tx.now)
    asked = int(tx.setting(_asked(schedule)) or 0) if schedule.at_start else 0
    if last is None:
        return max(latest, asked)
    following = schedule.slots.after(last)
    if schedule.catches_up:
        return following
    return max(latest, asked) if asked > last else max(latest, following)
