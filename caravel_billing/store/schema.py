"""Makes a table from a frozen dataclass, so that a record's fields are declared once."""

import dataclasses
import types
import typing
from collections.abc import Sequence
from typing import Any, Literal

from sqlalchemy import JSON, BigInteger, Boolean, Column, Index, Integer, MetaData, Table, Text, text
from sqlalchemy.types import TypeEngine

metadata = MetaData()
TABLES: dict[type, Table] = {}


def table(
    name: str,
    record: type,
    *indexes: Index,
    key: Sequence[str] = (),
    serial: bool = False,
    append_only: bool = False,
) -> Table:
    """The key is the first field unless named. A `serial` key is numbered by the database."""
    hints = typing.get_type_hints(record)
    names = [field.name for field in dataclasses.fields(record)]
    key = key or names[:1]
    columns = []
    for field in names:
        kind, nullable = _column_type(hints[field])
        counted = serial and field in key
        if counted:
            kind = BigInteger().with_variant(Integer(), "sqlite")
        columns.append(
            Column(field, kind, primary_key=field in key, nullable=nullable, autoincrement=counted)
        )
    TABLES[record] = Table(
        name, metadata, *columns, *indexes, sqlite_autoincrement=serial, info={"append_only": append_only}
    )
    return TABLES[record]


def index(name: str, *columns: str, unique: bool = False, where: str | None = None) -> Index:
    condition = text(where) if where else None
    return Index(name, *columns, unique=unique, sqlite_where=condition, postgresql_where=condition)


def _column_type(hint: Any) -> tuple[TypeEngine[Any], bool]:
    nullable = typing.get_origin(hint) in (types.UnionType, typing.Union)
    if nullable:
        (hint,) = (option for option in typing.get_args(hint) if option is not types.NoneType)
    kinds: dict[object, TypeEngine[Any]] = {
        str: Text(),
        Literal: Text(),
        int: BigInteger(),
        bool: Boolean(),
        dict: JSON(),
        list: JSON(),
    }
    return kinds[typing.get_origin(hint) or hint], nullable
