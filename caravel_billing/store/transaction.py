"""One transaction. The code inside is synchronous, so none can stay open across a network call."""

import functools
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from random import Random
from typing import Any, TypeVar

from sqlalchemy import (
    JSON,
    Column,
    ColumnElement,
    Connection,
    CursorResult,
    Executable,
    Table,
    bindparam,
    column,
    delete,
    func,
    insert,
    select,
    update,
)
from sqlalchemy.dialects import postgresql, sqlite

from caravel_billing.store.query import Query
from caravel_billing.store.schema import TABLES
from caravel_billing.store.work_records import Setting

R = TypeVar("R")
UNNUMBERED = 0  # the id of a record that the database has yet to number


class Tx:
    def __init__(self, connection: Connection, now_ms: int, entropy: Random) -> None:
        self.connection = connection
        self.now_ms = now_ms
        self.now = now_ms // 1000
        self.is_postgres = connection.dialect.name == "postgresql"
        self.signals: set[str] = set()
        self.after_commit: list[Callable[[], object]] = []
        self._entropy = entropy
        self._appended: list[object] = []
        self._last_writes: list[Callable[[], object]] = []

    def new_id(self, prefix: str = "") -> str:
        """Unguessable, and not repeated even by a database that was restored from a backup."""
        return f"{prefix}{self._entropy.getrandbits(128):032x}"

    def execute(self, statement: Executable, params: Any = None) -> CursorResult[Any]:
        return self.connection.execute(statement, params)

    def scalar(self, statement: Executable | Query, params: Any = None) -> Any:
        if isinstance(statement, Query):
            return next((row[0] for row in self.rows(statement, params)), None)
        return self.connection.scalar(statement, params)

    def rows(self, statement: Executable | Query, params: Any = None) -> Sequence[Sequence[Any]]:
        if isinstance(statement, Query):
            return statement.rows(self.connection, params or {})
        return self.execute(statement, params).all()

    def load(self, record: Callable[..., R], statement: Executable | Query, params: Any = None) -> list[R]:
        """Records may be shared between readers, so no list or dict in one is ever changed."""
        if isinstance(statement, Query):
            return statement.load(self.connection, record, params or {})
        return [record(*row) for row in self.execute(statement, params)]

    def run(self, query: Query, *each_params: Mapping[str, object]) -> None:
        query.run(self.connection, *each_params)

    def pairs(self, statement: Executable | Query, params: Any = None) -> dict[Any, Any]:
        """Two columns, the first as the key."""
        return {row[0]: row[1] for row in self.rows(statement, params)}

    def get(self, record: type[R], key: object, *, lock: bool = False) -> R | None:
        found = self.load(record, _select_by_key(TABLES[record], lock), {"_key": key})
        return found[0] if found else None

    def find(
        self,
        record: type[R],
        *where: ColumnElement[bool],
        order: Sequence[Any] = (),
        limit: int | None = None,
    ) -> list[R]:
        """In the order of the key, unless another is given."""
        table = TABLES[record]
        if not (where or order) and limit is None:
            return self.load(record, _select_all(table))
        return self.load(
            record, select(table).where(*where).order_by(*order, *table.primary_key).limit(limit)
        )

    def find_among(self, record: type[R], column: str, values: Iterable[str]) -> list[R]:
        """Those whose text column has one of the values, in the order of the key."""
        if not (listed := list(values)):
            return []
        return self.load(record, _select_among(TABLES[record], column, self.is_postgres), {"_values": listed})

    def of_tenant(self, record: type[R], pubkey: str) -> list[R]:
        return self.load(record, _select_by_tenant(TABLES[record]), {"tenant": pubkey})

    def add(self, *records: object) -> None:
        """Inserts records of one type."""
        if records:
            self.run(_insert(TABLES[type(records[0])]), *map(_values, records))

    def add_new(self, record: object) -> bool:
        """Inserts it unless a unique index already has its like; says whether it did."""
        statement = _insert_new(TABLES[type(record)], self.is_postgres)
        return bool(self.rows(statement, _values(record)))

    def add_all_new(self, records: Sequence[object], by: Column[Any] | None = None) -> set[Any]:
        """`add_new` for many of one type; gives the key, or else `by`, of each that was new."""
        if not records:
            return set()
        statement = _insert_new(TABLES[type(records[0])], self.is_postgres, None if by is None else by.name)
        if self.is_postgres:  # in one round trip
            return set(self.execute(statement.statement, list(map(_values, records))).scalars())
        return {row[0] for record in records for row in self.rows(statement, _values(record))}

    def put_all(self, records: Sequence[object]) -> None:
        """Inserts records of one type, overwriting those that have their keys."""
        if records:
            self.run(_overwrite(TABLES[type(records[0])], self.is_postgres), *map(_values, records))

    def append(self, record: object) -> None:
        """Inserts it last of all, under a lock, so that its serial id follows the order of commits."""
        self._appended.append(record)

    def in_commit_order(self, write: Callable[[], object]) -> None:
        """Runs it under the lock of `append`, after every earlier commit. It must wait for no other lock."""
        self._last_writes.append(write)

    def change(self, record: type, key: object, /, **values: object) -> None:
        self.run(_update_by_key(TABLES[record], tuple(values)), {"_key": key, **values})

    def save(self, record: object) -> None:
        """Overwrites the stored record that has its key."""
        (key,) = TABLES[type(record)].primary_key
        self.change(type(record), getattr(record, key.name), **_values(record))

    def remove(self, record: type, *where: ColumnElement[bool]) -> int:
        return self.execute(delete(TABLES[record]).where(*where)).rowcount

    def lock(self, name: str) -> None:
        """Keeps others that ask for this name waiting until we end. SQLite has one writer as it is."""
        if self.is_postgres:
            self.execute(select(func.pg_advisory_xact_lock(zlib.crc32(name.encode()))))

    @contextmanager
    def rehearsal(self) -> Iterator[None]:
        """What is written inside is undone at its end, which makes a dry run of any change."""
        before = list(self._appended), list(self._last_writes), list(self.after_commit)
        savepoint = self.connection.begin_nested()
        yield
        savepoint.rollback()
        self._appended, self._last_writes, self.after_commit = before

    def setting(self, name: str) -> str | None:
        found = self.get(Setting, name)
        return found.value if found else None

    def put_setting(self, name: str, value: str) -> None:
        self.put_all([Setting(name, value)])

    def finish(self) -> None:
        """Inserts what was appended. A rehearsal may call it early, to read that back."""
        appended, self._appended = self._appended, []
        writes, self._last_writes = self._last_writes, []
        if appended or writes:
            self.lock("append")
            for write in writes:
                write()
            for kind in dict.fromkeys(map(type, appended)):
                self.add(*(record for record in appended if type(record) is kind))


def dialect_insert(table: Table, is_postgres: bool) -> postgresql.Insert | sqlite.Insert:
    return postgresql.insert(table) if is_postgres else sqlite.insert(table)


def listed_rows(name: str, width: int, is_postgres: bool) -> list[ColumnElement[str]]:
    """The text columns of a parameter that holds a list of rows. Each row as parameters costs far more."""
    unpack = func.json_array_elements if is_postgres else func.json_each
    rows = unpack(bindparam(name, type_=JSON)).table_valued(column("value", JSON))
    return [rows.c.value[position].as_string() for position in range(width)]


def among(text_column: ColumnElement[Any], name: str, is_postgres: bool) -> ColumnElement[bool]:
    """`IN` a parameter that holds a list, in a form that a `Query` can take."""
    if is_postgres:
        return text_column.in_(bindparam(name, expanding=True))
    return text_column.in_(select(func.json_each(bindparam(name, type_=JSON)).table_valued("value")))


def _values(record: object) -> dict[str, Any]:
    return {name: getattr(record, name) for name in _written_columns(TABLES[type(record)])}


@functools.cache
def _written_columns(table: Table) -> tuple[str, ...]:
    return tuple(c.name for c in table.columns if c.autoincrement is not True)


# Building a statement costs more than running it, so the common ones are built once.


@functools.cache
def _select_by_key(table: Table, lock: bool) -> Query:
    (key,) = table.primary_key
    statement = select(table).where(key == bindparam("_key"))
    return Query(statement.with_for_update() if lock else statement)


@functools.cache
def _select_all(table: Table) -> Query:
    return Query(select(table).order_by(*table.primary_key))


@functools.cache
def _select_among(table: Table, name: str, is_postgres: bool) -> Query:
    is_listed = among(table.c[name], "_values", is_postgres)
    return Query(select(table).where(is_listed).order_by(*table.primary_key))


@functools.cache
def _select_by_tenant(table: Table) -> Query:
    return Query(select(table).where(table.c.tenant == bindparam("tenant")).order_by(*table.primary_key))


@functools.cache
def _update_by_key(table: Table, columns: tuple[str, ...]) -> Query:
    (key,) = table.primary_key
    return Query(update(table).where(key == bindparam("_key")), columns)


@functools.cache
def _insert(table: Table) -> Query:
    return Query(insert(table), _written_columns(table))


@functools.cache
def _insert_new(table: Table, is_postgres: bool, by: str | None = None) -> Query:
    returned = [table.c[by]] if by else table.primary_key
    statement = dialect_insert(table, is_postgres).on_conflict_do_nothing().returning(*returned)
    return Query(statement, _written_columns(table))


@functools.cache
def _overwrite(table: Table, is_postgres: bool) -> Query:
    statement = dialect_insert(table, is_postgres)
    values = {c.name: statement.excluded[c.name] for c in table.columns if not c.primary_key}
    upsert = statement.on_conflict_do_update(index_elements=list(table.primary_key), set_=values)
    return Query(upsert, _written_columns(table))
