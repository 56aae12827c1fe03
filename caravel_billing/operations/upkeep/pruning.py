"""Deletes the bookkeeping that nothing needs any more. History, billing DMs and money are never touched."""

import itertools
import time

from sqlalchemy import BigInteger, ColumnElement, Table, bindparam, delete, exists, func, select, tuple_

from caravel_billing.base.clock import DAY, HOUR
from caravel_billing.core.notices.questions import KEEP_ANSWERS_SECONDS
from caravel_billing.core.tenants import limits
from caravel_billing.core.usage.reports import MAX_AGE_SECONDS
from caravel_billing.store.database import Database
from caravel_billing.store.limit_records import limit_uses
from caravel_billing.store.query import Query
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
    counts = dict.fromkeys(_BATCHES, 0)
    for name in await db.read(_tables_to_prune):
        deleted = BATCH_ROWS
        while deleted == BATCH_ROWS:
            deleted = await db.write(_delete_batch, name)
            counts[name] += deleted
    return counts


def stream_horizon(tx: Tx) -> int:
    """A stream event dated before this may have been applied, and its id forgotten."""
    return int(tx.setting(_HORIZON) or 0)


def _unneeded() -> dict[Table, ColumnElement[bool]]:
    now, wall_time = bindparam("now", type_=BigInteger), bindparam("wall_time", type_=BigInteger)
    others = runs.alias()
    last_slot = select(func.max(others.c.slot)).where(others.c.schedule == runs.c.schedule).scalar_subquery()
    is_applied = stream_events.c.error.is_(None)  # a refused one waits to be replayed
    is_old_answer = notices.c.asked_by.is_not(None) & (notices.c.created_at < now - KEEP_ANSWERS_SECONDS)
    return {
        # A question's age is judged on wall time, which the sandbox's clock outruns.
        notices: is_old_answer & (notices.c.written_at < wall_time - DAY),
        hints: hints.c.handled_at < now - KEEP_HINTS_SECONDS,
        stream_events: is_applied & (stream_events.c.received_at < now - KEEP_STREAM_EVENTS_SECONDS),
        limit_uses: limit_uses.c.used_at < now - limits.LONGEST_SECONDS,
        sign_ins: sign_ins.c.expires_at < now,
        intents: intents.c.expires_at < now - DAY,
        runs: (runs.c.finished_at < now - KEEP_RUNS_SECONDS) & (runs.c.slot < last_slot),
        work: work.c.due_at_ms.is_(None) & work.c.lease.is_(None) & work.c.error.is_(None),
    }


def _batch(table: Table, unneeded: ColumnElement[bool]) -> Query:
    keys = (
        select(*table.primary_key).where(unneeded).limit(bindparam("limit")).with_for_update(skip_locked=True)
    )
    is_listed = tuple_(*table.primary_key).in_(keys.correlate(None))
    return Query(delete(table).where(is_listed).returning(*table.primary_key))


_BATCHES = {table.name: _batch(table, unneeded) for table, unneeded in _unneeded().items()}
_HAVE_ROWS = Query(select(*(exists().where(unneeded) for unneeded in _unneeded().values())))


def _times(tx: Tx) -> dict[str, int]:
    return {"now": tx.now, "wall_time": int(time.time())}


def _tables_to_prune(tx: Tx) -> list[str]:
    return list(itertools.compress(_BATCHES, *tx.rows(_HAVE_ROWS, _times(tx))))


def _delete_batch(tx: Tx, name: str) -> int:
    deleted = len(tx.rows(_BATCHES[name], {**_times(tx), "limit": BATCH_ROWS}))
    if deleted and name == stream_events.name:
        tx.put_setting(_HORIZON, str(max(stream_horizon(tx), tx.now - MAX_AGE_SECONDS)))
    return deleted
