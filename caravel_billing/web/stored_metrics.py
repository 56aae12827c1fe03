"""The metrics that are read from the database, and so are the same on every daemon."""

from prometheus_client import CollectorRegistry, Gauge
from sqlalchemy import ColumnElement, func, literal_column, select

from caravel_billing.store.records import attempts, notices
from caravel_billing.store.transaction import Tx
from caravel_billing.store.work_records import runs, work


def read_stored_metrics(tx: Tx) -> CollectorRegistry:
    registry = CollectorRegistry()

    def gauge(name: str, meaning: str, value: float) -> None:
        Gauge(f"caravel_{name}", meaning, registry=registry).set(value)

    def count(*where: ColumnElement[bool]) -> int:
        return int(tx.scalar(select(func.count()).where(*where)))

    due_at_ms = tx.scalar(select(func.min(work.c.due_at_ms)).where(work.c.due_at_ms.is_not(None)))
    waited_ms = max(0, tx.now_ms - (due_at_ms or tx.now_ms))
    unknown = attempts.c.ended_at.is_(None) & ((attempts.c.asks > 0) | (attempts.c.method == "card"))
    failing = work.c.failures > literal_column("0")  # in the words of its index
    gauge("oldest_due_work_seconds", "How long the work that is most overdue has waited.", waited_ms / 1000)
    gauge("failing_work", "Tenants and jobs whose last try failed.", count(failing))
    gauge("unknown_payments", "Attempts whose outcome is not yet known.", count(unknown))
    gauge("undelivered_dms", "DMs that no nostr relay has accepted yet.", count(notices.c.ended_at.is_(None)))
    successes = Gauge(
        "caravel_schedule_last_success_timestamp_seconds",
        "When each last finished.",
        ["schedule"],
        registry=registry,
    )
    for name, at in tx.pairs(
        select(runs.c.schedule, func.max(runs.c.finished_at)).group_by(runs.c.schedule)
    ).items():
        successes.labels(name).set(at)
    return registry
