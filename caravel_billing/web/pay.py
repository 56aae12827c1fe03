"""The tenant's pay page. Its link is its own authority, so it is neither cached nor passed on."""

from datetime import UTC, datetime

import segno
import structlog
from fastapi import APIRouter
from fastapi.responses import HTMLResponse
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from caravel_billing.collection.dunning import deadline
from caravel_billing.collection.quotes import manual_quote
from caravel_billing.errors import NotFound, Refused, Unavailable
from caravel_billing.money import format_amount
from caravel_billing.parts import Parts
from caravel_billing.store.records import Invoice, Quote, Tenant, tenants
from caravel_billing.store.transaction import Tx
from caravel_billing.tenants.account import Account, load_account
from caravel_billing.validation import storable
from caravel_billing.web.access import AppParts

HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; base-uri 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Robots-Tag": "noindex",
}

log = structlog.get_logger()
router = APIRouter(prefix="/pay", tags=["pay"])


def _qr_code(bolt11: str) -> Markup:
    # Upper case fits QR's alphanumeric mode, whose code is smaller and so easier to scan.
    code = segno.make(f"lightning:{bolt11}".upper(), micro=False)
    return Markup(code.svg_inline(scale=4, light="#fff", title="QR code of the Lightning invoice"))


_templates = Environment(loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined)
_templates.filters.update(
    amount=format_amount,
    qr_code=_qr_code,
    moment=lambda at: f"{datetime.fromtimestamp(at, UTC):%Y-%m-%d %H:%M} UTC",
)


@router.get("/{token}", response_class=HTMLResponse)
async def show_pay_page(parts: AppParts, token: str) -> HTMLResponse:
    """What the tenant owes, and a Lightning invoice for the oldest part of it."""
    account = await parts.db.read(_account_at, token)
    owed = sorted(account.owed, key=lambda invoice: invoice.created_at)
    page = _templates.get_template("pay.html").render(
        operator=parts.config.nostr.name,
        currency=parts.config.billing.currency,
        owed=owed,
        is_suspended=account.tenant.suspended_at is not None,
        deadline=deadline(parts.config, account),
        quote=await _quote_for(parts, owed[0]) if owed else None,
    )
    return HTMLResponse(page, headers=HEADERS)


def _account_at(tx: Tx, token: str) -> Account:
    found = tx.find(Tenant, tenants.c.pay_token == storable(token))
    if not found:
        raise NotFound("This pay link is not valid; use the one in your latest message.")
    return load_account(tx, found[0].pubkey)


async def _quote_for(parts: Parts, invoice: Invoice) -> Quote | None:
    try:
        return await manual_quote(parts, invoice.id)
    except (Refused, Unavailable) as error:
        log.warning("pay_page_without_quote", invoice=invoice.id, reason=str(error))
        return None
