"""The table of due work. A row is a subject, not a task, so marking it twice is marking it once."""

import functools
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from sqlalchemy import ColumnElement, bindparam, case, func, literal, select, update

from caravel_billing.base.errors import BillingError
from caravel_billing.store.query import Query
from caravel_billing.store.transaction import Tx, dialect_insert, listed_rows
from caravel_billing.store.work_records import Work, work

SIGNAL = "work"
TENANT = "tenant"
POLL_MS = 1000  # a worker looks at least this often, signalled or not
UNATTENDED_MS = 10 * POLL_MS


class LeaseLost(BillingError):
    code = "lease-lost"


@dataclass(frozen=True)
class Lease:
    kind: str
    key: str
    token: str
    failures: int


def _sooner(first: ColumnElement[int], second: ColumnElement[int]) -> ColumnElement[int]:
    return case((second < first, second), else_=func.coalesce(first, second))


_THIS = (work.c.kind == bindparam("_kind")) & (work.c.key == bindparam("_key"))
_HELD = _THIS & (work.c.lease == bindparam("_token"))
_FREE = work.c.lease.is_(None)
# This lock keeps a claim out until the commit, so a successor reads all that its predecessor wrote.
# Marks and renewals pass it.
_HOLDER = Query(select(work.c.lease).where(_THIS).with_for_update(read=True, key_share=True))
_TAKE = Query(update(work).where(_THIS), ("lease", "lease_until_ms", "due_at_ms"))
_FREE_ALL = Query(
    update(work).where(work.c.lease_until_ms.is_not(None)), ("lease", "lease_until_ms", "due_at_ms")
)
_RELEASE = Query(
    update(work)
    .where(_HELD)
    .values(due_at_ms=_sooner(work.c.due_at_ms, bindparam("_due", type_=work.c.due_at_ms.type))),
    ("lease", "lease_until_ms", "failures", "error"),
)
_CLAIMABLE = [
    Query(
        select(work.c.kind, work.c.key, work.c.failures)
        .where(moment <= bindparam("now_ms"), *more)
        .order_by(moment)
        .limit(bindparam("limit"))
        .with_for_update(skip_locked=True)
    )
    for moment, *more in ((work.c.lease_until_ms,), (work.c.due_at_ms, _FREE))
]
_NEXT_DUE = Query(
    select(
        select(func.min(work.c.due_at_ms)).where(work.c.due_at_ms.is_not(None), _FREE).scalar_subquery(),
        select(func.min(work.c.lease_until_ms)).where(work.c.lease_until_ms.is_not(None)).scalar_subquery(),
    )
)


@functools.cache
def _mark(is_postgres: bool) -> Query:
    (key,) = listed_rows("keys", 1, is_postgres)
    kind, due_at = bindparam("_kind", type_=work.c.kind.type), bindparam("_due", type_=work.c.due_at_ms.type)
    rows = select(kind, key, due_at, literal(0)).where(key.is_not(None))  # SQLite's upsert needs a WHERE
    statement = dialect_insert(work, is_postgres).from_select(["kind", "key", "due_at_ms", "failures"], rows)
    is_sooner = work.c.due_at_ms.is_(None) | (due_at < work.c.due_at_ms)
    return Query(
        statement.on_conflict_do_update(
            index_elements=["kind", "key"], set_={"due_at_ms": due_at}, where=is_sooner
        )
    )


def mark_due(tx: Tx, kind: str, keys: Iterable[str], at_ms: int | None = None) -> None:
    """Makes each subject due by that time (now, by default). A mark made during a pass causes another."""
    due_at_ms = tx.now_ms if at_ms is None else at_ms
    # Sorted, so that two batches lock their rows in one order.
    rows = [[key] for key in sorted(set(keys))]
    if rows:
        tx.run(_mark(tx.is_postgres), {"keys": rows, "_kind": kind, "_due": due_at_ms})
        if due_at_ms <= tx.now_ms + POLL_MS:
            tx.signals.add(SIGNAL)


def mark_tenant_due(tx: Tx, pubkey: str, at_ms: int | None = None) -> None:
    mark_due(tx, TENANT, [pubkey], at_ms)


def work_of(tx: Tx, kind: str, key: str) -> Work:
    """An empty row where the subject was never due."""
    found = tx.find(Work, work.c.kind == kind, work.c.key == key)
    return found[0] if found else Work(kind, key)


def tenant_work(tx: Tx, pubkey: str) -> Work:
    return work_of(tx, TENANT, pubkey)


def busy_keys(tx: Tx, kind: str) -> set[str]:
    """The subjects that a worker has in hand, or that are due now or later."""
    is_busy = work.c.due_at_ms.is_not(None) | ~_FREE
    return set(tx.execute(select(work.c.key).where(work.c.kind == kind, is_busy)).scalars())


def next_due_ms(tx: Tx) -> int | None:
    (moments,) = tx.rows(_NEXT_DUE)
    return min((moment for moment in moments if moment is not None), default=None)


def is_unattended(tx: Tx) -> bool:
    """No daemon is working: one never leaves the queue empty, or work overdue with none in hand."""
    ((due_at_ms, lease_until_ms),) = tx.rows(_NEXT_DUE)
    if lease_until_ms is not None:
        return bool(lease_until_ms < tx.now_ms - UNATTENDED_MS)
    return due_at_ms is None or due_at_ms < tx.now_ms - UNATTENDED_MS


def claim(tx: Tx, limit: int, lease_ms: int) -> list[Lease]:
    """Takes work whose worker has vanished, and then what has been due the longest."""
    leases: list[Lease] = []
    for query in _CLAIMABLE:
        rows = tx.rows(query, {"now_ms": tx.now_ms, "limit": limit - len(leases)})
        leases += [_take(tx, kind, key, failures, lease_ms) for kind, key, failures in rows]
    return leases


def claim_one(tx: Tx, kind: str, key: str, lease_ms: int) -> Lease | None:
    """Takes one subject, due or not; None while another worker has it."""
    mark_due(tx, kind, [key])
    row = tx.execute(select(work).where(_THIS).with_for_update(), {"_kind": kind, "_key": key}).one()
    if row.lease is not None and row.lease_until_ms > tx.now_ms:
        return None
    return _take(tx, kind, key, row.failures, lease_ms)


def _take(tx: Tx, kind: str, key: str, failures: int, lease_ms: int) -> Lease:
    lease = Lease(kind, key, tx.new_id(), failures)
    taken = {"lease": lease.token, "lease_until_ms": tx.now_ms + lease_ms, "due_at_ms": None}
    tx.run(_TAKE, {"_kind": kind, "_key": key, **taken})
    return lease


def renew(tx: Tx, tokens: Collection[str], lease_ms: int) -> set[str]:
    """Gives those that were still held."""
    ours = work.c.lease_until_ms.is_not(None) & work.c.lease.in_(tokens)
    renewal = update(work).where(ours).values(lease_until_ms=tx.now_ms + lease_ms)
    return set(tx.execute(renewal.returning(work.c.lease)).scalars())


def check_held(tx: Tx, lease: Lease) -> None:
    """Stops a worker that was frozen past its lease from writing over its successor."""
    holders = tx.rows(_HOLDER, {"_kind": lease.kind, "_key": lease.key})
    if [token for (token,) in holders] != [lease.token]:
        raise LeaseLost(f"Another worker has taken over {lease.kind} {lease.key}.")


def release(tx: Tx, lease: Lease, due_at_ms: int | None, error: str | None = None) -> None:
    held = {"_kind": lease.kind, "_key": lease.key, "_token": lease.token, "_due": due_at_ms}
    failures = lease.failures + 1 if error else 0
    tx.run(_RELEASE, {**held, "lease": None, "lease_until_ms": None, "failures": failures, "error": error})
    tx.signals.add(SIGNAL)


def release_all(tx: Tx) -> None:
    """For a daemon that knows itself to be the only one: every lease is a dead predecessor's."""
    tx.run(_FREE_ALL, {"lease": None, "lease_until_ms": None, "due_at_ms": tx.now_ms})
