"""The Lightning invoices that the page shows, fetched so that a slow wallet cannot hold the page up."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache, partial

import anyio.to_thread
import segno
import structlog
from markupsafe import Markup

from caravel_billing.base.clock import MINUTE
from caravel_billing.base.errors import BillingError, Refused, Unavailable
from caravel_billing.base.money import decimals
from caravel_billing.core.collection.deposits import Deposit, request_deposit
from caravel_billing.core.collection.quotes import manual_quote
from caravel_billing.core.services import Services
from caravel_billing.core.tenants.account import load_account
from caravel_billing.gateways.lightning import WalletUnavailable
from caravel_billing.store.records import Quote
from caravel_billing.web.pay.balance import pending_deposits

PATIENCE_SECONDS = 3.0

Fetch = Callable[[], Awaitable[Quote | Deposit]]

log = structlog.get_logger()


@dataclass(frozen=True)
class ShownQuote:
    bolt11: str
    amount_sats: int
    bitcoin_price: int | None  # in minor units; None where the currency is the sat
    expires_at: int
    qr_code: Markup


class QuoteFetcher:
    """Loads of a page share one request to the wallet, which outlives them: a late answer serves the next."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._fetching: dict[Hashable, asyncio.Task[Quote | Deposit | BillingError]] = {}

    async def for_invoice(self, invoice_id: str) -> ShownQuote | None:
        """None when the wallet or the rates gave no answer in time."""
        answer = await self._share(invoice_id, partial(manual_quote, self._services, invoice_id))
        return await self.of(answer) if isinstance(answer, Quote) else None

    async def deposit(self, pubkey: str, amount: int) -> Deposit:
        """The pending one for that amount, or else a new one."""
        answer = await self._share((pubkey, amount), partial(self._pending_or_new, pubkey, amount))
        if isinstance(answer, Deposit):
            return answer
        if isinstance(answer, BillingError) and not isinstance(answer, Unavailable):
            raise answer
        raise WalletUnavailable(
            "Deposits are not possible right now. The trouble is on our side: try again in a few minutes."
        )

    async def of(self, quote: Quote | Deposit) -> ShownQuote:
        qr_code = await anyio.to_thread.run_sync(_qr_code, quote.bolt11)
        billing = self._services.config.billing
        price = None if billing.in_sats else round(Decimal(quote.rate).scaleb(decimals(billing.currency)))
        return ShownQuote(quote.bolt11, quote.amount_sats, price, quote.expires_at, qr_code)

    async def _share(self, key: Hashable, fetch: Fetch) -> Quote | Deposit | BillingError | None:
        task = self._fetching.get(key)
        if task is None:
            task = self._fetching[key] = asyncio.create_task(self._fetch(key, fetch))
        await asyncio.wait([task], timeout=PATIENCE_SECONDS)
        return task.result() if task.done() else None

    async def _fetch(self, key: Hashable, fetch: Fetch) -> Quote | Deposit | BillingError:
        """Gives an error rather than raising it, as no one may be waiting any more."""
        try:
            return await fetch()
        except BillingError as error:
            if isinstance(error, Refused | Unavailable):
                log.warning("pay_page_without_quote", subject=key, reason=str(error))
            return error
        finally:
            del self._fetching[key]

    async def _pending_or_new(self, pubkey: str, amount: int) -> Deposit:
        account, now = await self._services.db.read(load_account, pubkey), self._services.clock.now()
        for deposit in pending_deposits(account, now):
            enough_seconds = min(MINUTE, (deposit.expires_at - deposit.created_at) // 10)
            if deposit.amount == amount and deposit.expires_at - now > enough_seconds:
                return deposit
        return await request_deposit(self._services, pubkey, amount, by_tenant=True)


@lru_cache(maxsize=256)
def _qr_code(bolt11: str) -> Markup:
    # Upper case fits QR's alphanumeric mode, whose code is smaller and so easier to scan.
    code = segno.make(f"lightning:{bolt11}".upper(), micro=False)
    return Markup(code.svg_inline(omitsize=True, light="#fff", svgclass=None, lineclass=None))
