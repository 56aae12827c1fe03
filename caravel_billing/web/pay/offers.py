"""The Lightning invoice that the page shows, fetched so that a slow wallet cannot hold the page up."""

import asyncio
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache

import anyio.to_thread
import segno
import structlog
from markupsafe import Markup

from caravel_billing.collection.quotes import manual_quote
from caravel_billing.errors import Refused, Unavailable
from caravel_billing.money import decimals
from caravel_billing.parts import Parts

PATIENCE_SECONDS = 3.0

log = structlog.get_logger()


@dataclass(frozen=True)
class Offer:
    bolt11: str
    amount_sats: int
    bitcoin_price: int  # in minor units
    expires_at: int
    qr_code: Markup


class Offers:
    """Loads of a page share one request to the wallet, which outlives them: a late answer serves the next."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._fetching: dict[str, asyncio.Task[Offer | None]] = {}

    async def for_invoice(self, invoice_id: str) -> Offer | None:
        """None when the wallet or the rates gave no answer in time."""
        task = self._fetching.get(invoice_id)
        if task is None:
            task = self._fetching[invoice_id] = asyncio.create_task(self._fetch(invoice_id))
        await asyncio.wait([task], timeout=PATIENCE_SECONDS)
        return task.result() if task.done() else None

    async def _fetch(self, invoice_id: str) -> Offer | None:
        try:
            quote = await manual_quote(self._parts, invoice_id)
            qr_code = await anyio.to_thread.run_sync(_qr_code, quote.bolt11)
        except (Refused, Unavailable) as error:
            log.warning("pay_page_without_quote", invoice=invoice_id, reason=str(error))
            return None
        finally:
            del self._fetching[invoice_id]
        price = round(Decimal(quote.rate).scaleb(decimals(self._parts.config.billing.currency)))
        return Offer(quote.bolt11, quote.amount_sats, price, quote.expires_at, qr_code)


@lru_cache(maxsize=256)
def _qr_code(bolt11: str) -> Markup:
    # Upper case fits QR's alphanumeric mode, whose code is smaller and so easier to scan.
    code = segno.make(f"lightning:{bolt11}".upper(), micro=False)
    return Markup(code.svg_inline(omitsize=True, light="#fff", svgclass=None, lineclass=None))
