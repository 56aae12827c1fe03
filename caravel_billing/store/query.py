"""A statement that runs in every pass, and so is worth compiling only once."""

import functools
import json
import re
import sqlite3
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from sqlalchemy import Connection, Delete, Insert, Select, Text, Update, cast, func, select
from sqlalchemy.dialects import sqlite
from sqlalchemy.exc import IntegrityError

R = TypeVar("R")
Params = Mapping[str, object]

REMEMBERED_ROWS = 512
_SQLITE = sqlite.dialect(paramstyle="named")


class Query:
    """On SQLite it goes straight to the driver: SQLAlchemy's part of a statement costs most of the whole.

    `columns` are those that an insert or update takes from its parameters. None may be a list for `IN`.
    """

    def __init__(
        self, statement: Select[*tuple[Any, ...]] | Insert | Update | Delete, columns: Iterable[str] = ()
    ) -> None:
        self.statement = statement
        self._columns = list(columns)

    def rows(self, connection: Connection, params: Params) -> Sequence[Sequence[Any]]:
        if connection.dialect.name != _SQLITE.name:
            return connection.execute(self.statement, params).all()
        return [self._decoded(row) for row in self._execute(connection, params).fetchall()]

    def load(self, connection: Connection, record: Callable[..., R], params: Params) -> list[R]:
        if connection.dialect.name != _SQLITE.name:
            return [record(*row) for row in connection.execute(self.statement, params)]
        return [_record_of(self, record, row) for row in self._execute(connection, params).fetchall()]

    def run(self, connection: Connection, *each_params: Params) -> None:
        """For a write that returns nothing."""
        if connection.dialect.name != _SQLITE.name:
            connection.execute(self.statement, list(each_params))
        else:
            for params in each_params:
                self._execute(connection, params)

    def bound(self, params: Params) -> tuple[str, Params]:
        """As SQLite's driver takes it."""
        sql, constants, encoders = self._compiled
        values = {**constants, **params}
        for name, encode in encoders:
            values[name] = encode(values[name])
        return sql, values

    def _execute(self, connection: Connection, params: Params) -> sqlite3.Cursor:
        sql, values = self.bound(params)
        try:
            driver: sqlite3.Connection = connection.connection.driver_connection  # type: ignore[assignment]
            return driver.execute(sql, values)
        except sqlite3.IntegrityError as error:
            raise IntegrityError(sql, None, error) from None

    def _decoded(self, row: Sequence[Any]) -> list[Any]:
        values = list(row)
        for position, decode in self._decoders:
            values[position] = decode(values[position])
        return values

    @functools.cached_property
    def _compiled(self) -> tuple[str, dict[str, object], list[tuple[str, Callable[[Any], Any]]]]:
        compiled = self.statement.compile(dialect=_SQLITE, column_keys=self._columns)
        binds = {name: bind for bind, name in compiled.bind_names.items()}
        encoders = {name: x.type.dialect_impl(_SQLITE).bind_processor(_SQLITE) for name, x in binds.items()}
        constants = {name: bind.value for name, bind in binds.items() if not bind.required}
        # SQLite plans a statement anew at every run if a parameter decides whether a partial index serves.
        words = {
            name: compiled.render_literal_value(value, binds[name].type)
            for name, value in constants.items()
            if isinstance(value, str) and binds[name].unique and not encoders[name]
        }
        return (
            re.sub(r":(\w+)", lambda found: words.get(found[1], found[0]), compiled.string),
            {name: value for name, value in constants.items() if name not in words},
            [(name, encode) for name, encode in encoders.items() if encode],
        )

    @functools.cached_property
    def _decoders(self) -> list[tuple[int, Callable[[Any], Any]]]:
        """For the columns that SQLite has no type for, such as JSON and booleans."""
        types = (column.type.dialect_impl(_SQLITE) for column in self.statement.exported_columns)
        decoders = (each.result_processor(_SQLITE, None) for each in types)
        return [(position, decode) for position, decode in enumerate(decoders) if decode]


class Bundle:
    """Several selects as one statement, which gives each one's rows as JSON.

    A statement costs far more than its rows: a round trip on PostgreSQL, and turns at the GIL on SQLite.
    """

    def __init__(self, records: Mapping[Query, Callable[..., Any]]) -> None:
        self._records = records

    def load(self, connection: Connection, params: Params) -> dict[Query, list[Any]]:
        is_sqlite = connection.dialect.name == _SQLITE.name
        (texts,) = (self._on_sqlite if is_sqlite else self._on_postgres).rows(connection, params)
        found: dict[Query, list[Any]] = {}
        for (query, record), text in zip(self._records.items(), texts, strict=True):
            rows = () if text in (None, "[]") else json.loads(text)
            found[query] = [_record_of(query, record, tuple(x)) if is_sqlite else record(*x) for x in rows]
        return found

    @functools.cached_property
    def _on_sqlite(self) -> Query:
        return self._joined(func.json_group_array, func.json_array)

    @functools.cached_property
    def _on_postgres(self) -> Query:
        return self._joined(func.json_agg, func.json_build_array)

    def _joined(self, all_rows: Callable[..., Any], one_row: Callable[..., Any]) -> Query:
        """Both engines feed an aggregate in its subquery's order, where nothing is joined to that."""
        parts = [query.statement.subquery() for query in self._records if isinstance(query.statement, Select)]
        return Query(select(*(select(cast(all_rows(one_row(*x.c)), Text)).scalar_subquery() for x in parts)))


@functools.lru_cache(REMEMBERED_ROWS)
def _record_of(query: Query, record: Callable[..., Any], row: tuple[Any, ...]) -> Any:
    """An account is read again after each step, and most of its rows are then as they were."""
    return record(*query._decoded(row))
