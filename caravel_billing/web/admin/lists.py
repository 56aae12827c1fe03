"""The console's lists: each with its filters, in pages or as CSV."""

import csv
import io
import re
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, get_args

from fastapi import Response
from fastapi.responses import StreamingResponse
from sqlalchemy import ColumnElement

from caravel_billing.base.errors import InvalidInput, NotFound
from caravel_billing.base.keys import npub
from caravel_billing.base.money import format_amount, major_units
from caravel_billing.base.validation import storable
from caravel_billing.config import Config
from caravel_billing.core.invoices.documents.reading import issued_for
from caravel_billing.operations import lists
from caravel_billing.operations.attention import name_of_tenant
from caravel_billing.operations.formatting import format_facts, format_time, short_key, wallet_in_words
from caravel_billing.operations.report.spreadsheet import as_text
from caravel_billing.operations.standing import standing_of
from caravel_billing.store.records import Invoice, Relay, RelayStatus, Tenant, invoices, relays, tenants
from caravel_billing.store.transaction import Tx
from caravel_billing.store.work_records import AdminAction
from caravel_billing.web.access import AppServices
from caravel_billing.web.admin.access import admin_router
from caravel_billing.web.pages.rendering import Render

PAGE_SIZE = 50

router = admin_router()


@dataclass(frozen=True)
class Row:
    tenant: str | None
    cells: Sequence[str | int | None]  # a number is an amount


@dataclass(frozen=True)
class Listing:
    title: str
    record: type[Any]
    columns: tuple[str, ...]
    rows: Callable[[Tx, Config, list[Any]], list[Row]]
    filters: Mapping[str, ColumnElement[bool]]


def _tenant_rows(tx: Tx, _config: Config, found: list[Tenant]) -> list[Row]:
    return [
        Row(x.pubkey, (name_of_tenant(tx, x), standing_of(x).replace("_", " "), wallet_in_words(x), _at(x)))
        for x in found
    ]


def _relay_rows(_tx: Tx, _config: Config, found: list[Relay]) -> list[Row]:
    return [
        Row(x.tenant, (x.subdomain, x.plan, "banned" if x.banned_at else x.status, _at(x))) for x in found
    ]


def _invoice_rows(tx: Tx, _config: Config, found: list[Invoice]) -> list[Row]:
    issued, rows = issued_for(tx, [each.id for each in found]), []
    for each in found:
        document, owed = issued[each.id].document, each.amount_remaining if each.is_owed else 0
        amounts = (document.total if document else each.amount_due, each.tax, owed)
        rows.append(Row(each.tenant, (issued[each.id].number or each.id, each.status, *amounts, _at(each))))
    return rows


def _log_rows(_tx: Tx, config: Config, found: list[AdminAction]) -> list[Row]:
    return [
        Row(
            x.details.get("tenant") if _is_key(x.details.get("tenant")) else None,
            (
                x.action,
                short_key(x.admin) if _is_key(x.admin) else x.admin,
                format_facts(x.details, config.billing.currency, "tenant"),
                _at(x),
            ),
        )
        for x in found
    ]


def _is_key(text: object) -> bool:
    return isinstance(text, str) and bool(re.fullmatch(r"[0-9a-f]{64}", text))


def _at(row: Any) -> str:
    return format_time(row.created_at)


LISTINGS = {
    "tenants": Listing(
        "Tenants",
        Tenant,
        ("Tenant", "Standing", "Wallet", "Joined"),
        _tenant_rows,
        {
            "past due": tenants.c.past_due_at.is_not(None) & tenants.c.suspended_at.is_(None),
            "suspended": tenants.c.suspended_at.is_not(None),
            "unreachable": tenants.c.unreachable_since.is_not(None),
        },
    ),
    "relays": Listing(
        "Relays",
        Relay,
        ("Relay", "Plan", "Status", "Added"),
        _relay_rows,
        {status: relays.c.status == status for status in get_args(RelayStatus)}
        | {"banned": relays.c.banned_at.is_not(None)},
    ),
    "invoices": Listing(
        "Invoices",
        Invoice,
        ("Invoice", "Status", "Total", "Tax", "Owed", "Date"),
        _invoice_rows,
        {
            status: invoices.c.status == status
            for status in ("open", "paid", "void", "uncollectible", "closed")
        },
    ),
    "log": Listing("Security log", AdminAction, ("Action", "By", "Details", "Time"), _log_rows, {}),
}


@router.get("/{name}.csv")
async def download_list(services: AppServices, render: Render, name: str, only: str = "") -> Response:
    listing, where = _find(name, only)
    config = services.config

    def cell(value: str | int | None) -> object:
        return major_units(value, config.billing.currency) if isinstance(value, int) else as_text(value)

    async def lines() -> AsyncIterator[str]:
        yield "\ufeff" + _csv([(*listing.columns, "Key")])  # without the mark, Excel misreads UTF-8
        async for page in lists.pages(services.db, listing.record, where):
            rows = await services.db.read(listing.rows, config, page)
            yield _csv([(*map(cell, row.cells), row.tenant and npub(row.tenant)) for row in rows])

    return StreamingResponse(lines(), headers=render.csv_headers(name))


@router.get("/{name}")
async def show_list(
    services: AppServices, render: Render, name: str, only: str = "", after: str = ""
) -> Response:
    (listing, where), config = _find(name, only), services.config
    place = _place(listing, after)

    def read(tx: Tx) -> tuple[list[Row], lists.Place | None]:
        found = lists.read_newest(tx, listing.record, where, place, PAGE_SIZE + 1)
        last = lists.place_of(found[PAGE_SIZE - 1]) if found[PAGE_SIZE:] else None
        return listing.rows(tx, config, found[:PAGE_SIZE]), last

    def cell(value: str | int | None) -> str:
        return format_amount(value, config.billing.currency) if isinstance(value, int) else value or ""

    rows, last = await services.db.read(read)
    older = last and " ".join(map(str, last))
    return render.page(
        "admin/list.html", name=name, listing=listing, only=only, rows=rows, cell=cell, older=older
    )


def _find(name: str, only: str) -> tuple[Listing, list[ColumnElement[bool]]]:
    if (listing := LISTINGS.get(name)) is None or (only and only not in listing.filters):
        raise NotFound("The console has no such page.")
    return listing, [listing.filters[only]] if only else []


def _place(listing: Listing, text: str) -> lists.Place | None:
    if not text:
        return None
    number, _, key = storable(text).partition(" ")
    if not re.fullmatch(r"[0-9]{1,18}", number) or bool(key) == (listing.record is AdminAction):
        raise InvalidInput("That is no place in this list: start again from its first page.")
    return (int(number), key) if key else (int(number),)


def _csv(rows: Sequence[Sequence[object]]) -> str:
    csv.writer(text := io.StringIO()).writerows(rows)
    return text.getvalue()
