"""Lists of any length, read and printed a page at a time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from sqlalchemy import ColumnElement

from caravel_billing.base.keys import parse_pubkey
from caravel_billing.cli.bootstrap import with_database
from caravel_billing.cli.output import print_pages
from caravel_billing.config import Config
from caravel_billing.core.tenants.account import get_tenant
from caravel_billing.operations import lists
from caravel_billing.store.database import Database
from caravel_billing.store.schema import TABLES
from caravel_billing.store.transaction import Tx

R = TypeVar("R")


def print_list(
    config: Config,
    record: type[R],
    where: Sequence[ColumnElement[bool]],
    row: Callable[[Any], Mapping[str, object]],
    *,
    extend: Callable[[Tx, list[R]], Sequence[object]] | None = None,
    tenant: str | None = None,
    as_json: bool,
) -> None:
    """Newest first. A `tenant` that is unknown is an error, and not an empty list.

    `extend` reads what a page's records lack, and gives what `row` is then called with.
    """
    table = TABLES[record]
    pubkey = None if tenant is None else parse_pubkey(tenant)
    filters = [*where, table.c.tenant == pubkey] if pubkey else where

    async def show(db: Database) -> None:
        if pubkey:
            await db.read(get_tenant, pubkey)
        pages = (
            [row(each) for each in (await db.read(extend, page) if extend else page)]
            async for page in lists.pages(db, record, filters)
        )
        if_none = f"No {table.name} match." if filters else f"No {table.name}."
        await print_pages(pages, as_json=as_json, if_none=if_none)

    with_database(config, show)
