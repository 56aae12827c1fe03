"""Deletes the bookkeeping that nothing needs any more. History, billing DMs and money are never touched."""

import time

from sqlalchemy import ColumnElement, Table, delete, func, select, tuple_

from caravel_billing.base.clock import DAY, HOUR
from caravel_billing.core.notices.questions import KEEP_ANSWERS_SECONDS
from caravel_billing.core.usage.reports import MAX_AGE_SECONDS
from caravel_billing.store.database import Database
from caravel_billing.store.records import hints, notices, stream_events
from caravel_billing.store.sign_in_records import sign_ins
from caravel_billing.store.transaction import Tx
from caravel_billing.store.work_records import intents, runs, work
from caravel_billing.work.schedules import Every, Schedule

BATCH_ROWS = 1_000
KEEP_HINTS_SECONDS = 35 * DAY  # Stripe lists an event, and can send it again, for 30 days
KEEP_RUNS_SECONDS = 90 * DAY
PLATFORM_CLOCK_SLACK_SECONDS = 10 * DAY
# So that whatever is dated before the horizon is too old to be counted anyway.
KEEP_STREAM_EVENTS_SECONDS = MAX_AGE_SECONDS + PLATFORM_CLOCK_SLACK_SECONDS
_HORIZON = "stream_horizon"


def pruning_schedule(db: Database) -> Schedule:
    return Schedule("prune", Every(DAY, offset_seconds=4 * HOUR), lambda _slot: prune(db))


async def prune(db: Database) -> dict[str, int]:
    """Gives how many rows went, by table."""
    counts = {}
    for table, unneeded in (await db.read(lambda tx: _unneeded(tx.now))).items():
        counts[table.name] = deleted = await db.write(_delete_batch, table, unneeded)
        while deleted == BATCH_ROWS:
            deleted = await db.write(_delete_batch, table, unneeded)
            counts[table.name] += deleted
    return counts


def stream_horizon(tx: Tx) -> int:
    """A stream event dated before this may have been applied, and its id forgotten."""
    return int(tx.setting(_HORIZON) or 0)


def _unneeded(now: int) -> dict[Table, ColumnElement[bool]]:
    others = runs.alias()
    last_slot = select(func.max(others.c.slot)).where(others.c.schedule == runs.c.schedule).scalar_subquery()
    is_applied = stream_events.c.error.is_(None)  # a refused one waits to be replayed
    is_old_answer = notices.c.asked_by.is_not(None) & (notices.c.created_at < now - KEEP_ANSWERS_SECONDS)
    return {
        # A question's age is judged on wall time, which the sandbox's clock outruns.
        notices: is_old_answer & (notices.c.written_at < int(time.time()) - DAY),
        hints: hints.c.handled_at < now - KEEP_HINTS_SECONDS,
        stream_events: is_applied & (stream_events.c.received_at < now - KEEP_STREAM_EVENTS_SECONDS),
        sign_ins: sign_ins.c.expires_at < now,
        intents: intents.c.expires_at < now - DAY,
        runs: (runs.c.finished_at < now - KEEP_RUNS_SECONDS) & (runs.c.slot < last_slot),
        work: work.c.due_at_ms.is_(None) & work.c.lease.is_(None) & work.c.error.is_(None),
    }


def _delete_batch(tx: Tx, table: Table, unneeded: ColumnElement[bool]) -> int:
    batch = select(*table.primary_key).where(unneeded).limit(BATCH_ROWS).with_for_update(skip_locked=True)
    deleted = tx.execute(delete(table).where(tuple_(*table.primary_key).in_(batch.correlate(None)))).rowcount
    if deleted and table is stream_events:
        tx.put_setting(_HORIZON, str(max(stream_horizon(tx), tx.now - MAX_AGE_SECONDS)))
    return deleted
