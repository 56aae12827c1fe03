"""Lists of any length, newest first, a page at a time."""

from collections.abc import AsyncIterator, Sequence
from typing import Any, TypeVar

from sqlalchemy import ColumnElement, tuple_

from caravel_billing.store.database import Database
from caravel_billing.store.schema import TABLES
from caravel_billing.store.transaction import Tx

R = TypeVar("R")

PAGE_SIZE = 1_000
Place = tuple[Any, ...]  # kept by value: beside a daemon, the last row read can stop matching the filter


def read_newest(
    tx: Tx, record: type[R], where: Sequence[ColumnElement[bool]], after: Place | None, limit: int
) -> list[R]:
    columns = _columns(record)
    older = [tuple_(*columns) < tuple_(*after, types=[column.type for column in columns])] if after else []
    return tx.find(record, *where, *older, order=[column.desc() for column in columns], limit=limit)


def place_of(row: object) -> Place:
    return tuple(getattr(row, column.name) for column in _columns(type(row)))


async def pages(
    db: Database, record: type[R], where: Sequence[ColumnElement[bool]]
) -> AsyncIterator[list[R]]:
    after = None
    while page := await db.read(read_newest, record, where, after, PAGE_SIZE):
        yield page
        after = place_of(page[-1])


def _columns(record: type) -> list[Any]:
    """A serial key is in the order of time already."""
    (key,) = TABLES[record].primary_key
    return [key] if key.autoincrement is True else [TABLES[record].c.created_at, key]
