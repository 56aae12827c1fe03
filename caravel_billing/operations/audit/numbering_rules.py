"""Invoices and credit notes are each numbered from 1, without a gap."""

from collections.abc import Iterator

from sqlalchemy import func, select

from caravel_billing.operations.audit.violation import Violation
from caravel_billing.store.document_records import documents
from caravel_billing.store.transaction import Tx


def check(tx: Tx) -> list[Violation]:
    return [Violation("number", None, detail) for detail in _faults(tx)]


def _faults(tx: Tx) -> Iterator[str]:
    series, position = documents.c.series, documents.c.position
    before = func.lag(position, 1, 0).over(partition_by=series, order_by=position).label("before")
    steps = select(series, position, before).where(position.is_not(None)).subquery()
    for name, after, last in tx.rows(select(steps).where(steps.c.position != steps.c.before + 1)):
        missing = f"{last + 1} is" if after == last + 2 else f"{last + 1} to {after - 1} are"
        yield f"Among the numbers of {name.replace('_', ' ')}s, {missing} missing."
    for (document_id,) in tx.rows(select(documents.c.id).where(position.is_(None))):
        yield f"{document_id} was issued without a number."
