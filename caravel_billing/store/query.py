"""A SELECT that runs after every step of a pass, and so is worth compiling only once."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, Select
from sqlalchemy.dialects import sqlite

_SQLITE = sqlite.dialect(paramstyle="named")


class Query:
    """On SQLite it goes straight to the driver: SQLAlchemy's part of a lookup costs most of the whole.

    Its parameters must be text or numbers, and never lists.
    """

    def __init__(self, statement: Select[*tuple[Any, ...]]) -> None:
        self.statement = statement

    def rows(self, connection: Connection, params: Mapping[str, object]) -> Sequence[Sequence[Any]]:
        if connection.dialect.name != _SQLITE.name:
            return connection.execute(self.statement, params).all()
        sql, constants = self._compiled
        found = connection.connection.execute(sql, {**constants, **params})
        rows = [list(row) for row in found.fetchall()]
        for position, convert in self._conversions:
            for row in rows:
                row[position] = convert(row[position])
        return rows

    @functools.cached_property
    def _compiled(self) -> tuple[str, dict[str, object]]:
        compiled = self.statement.compile(dialect=_SQLITE)
        constants = {name: bind.value for bind, name in compiled.bind_names.items() if not bind.required}
        return compiled.string, constants

    @functools.cached_property
    def _conversions(self) -> list[tuple[int, Callable[[Any], Any]]]:
        """For the columns that SQLite has no type for, such as JSON and booleans."""
        types = (column.type.dialect_impl(_SQLITE) for column in self.statement.selected_columns)
        converters = (each.result_processor(_SQLITE, None) for each in types)
        return [(position, convert) for position, convert in enumerate(converters) if convert]
