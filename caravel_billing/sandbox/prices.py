"""The four bitcoin price sources, each with its real path and shape under a prefix of its own."""

import re
import time
from collections.abc import Callable
from decimal import Decimal

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.routing import Route

# Mempool is not told the currency: it lists all that it has. The first seven are the real site's.
_MEMPOOL_CURRENCIES = (
    *("USD", "EUR", "GBP", "CAD", "CHF", "AUD", "JPY"),
    *("BRL", "CNY", "CZK", "DKK", "HKD", "INR", "KRW", "MXN", "NOK", "NZD", "PLN", "SEK", "SGD", "ZAR"),
)


class PriceSources:
    """A bitcoin costs `price` in whatever currency is asked. A source named in `down` answers 503."""

    def __init__(self, price: Decimal = Decimal(100000)) -> None:
        self.price = price
        self.down: set[str] = set()
        self.app = Starlette(
            routes=[
                self._route("coinbase", "/v2/prices/BTC-{currency}/spot", self._coinbase),
                self._route("kraken", "/0/public/Ticker", self._kraken),
                self._route("bitstamp", "/api/v2/ticker/btc{currency}/", self._bitstamp),
                self._route("mempool", "/api/v1/prices", self._mempool),
            ]
        )

    def _route(self, source: str, path: str, body: Callable[[Request], object]) -> Route:
        async def endpoint(request: Request) -> Response:
            if source in self.down:
                return PlainTextResponse("Service Unavailable", status_code=503)
            return JSONResponse(body(request))

        return Route(f"/{source}{path}", endpoint)

    def _coinbase(self, request: Request) -> object:
        currency = request.path_params["currency"].upper()
        return {"data": {"amount": f"{self.price:f}", "base": "BTC", "currency": currency}}

    def _kraken(self, request: Request) -> object:
        pair = re.fullmatch("XBT([A-Z]{3})", request.query_params.get("pair", "").upper())
        if pair is None:
            return {"error": ["EQuery:Unknown asset pair"]}
        # Kraken answers under its own name for the pair, not the one that was asked for.
        return {"error": [], "result": {f"XXBTZ{pair[1]}": {"c": [f"{self.price:f}", "0.00100000"]}}}

    def _bitstamp(self, _: Request) -> object:
        return {"timestamp": str(int(time.time())), "last": f"{self.price:f}"}

    def _mempool(self, _: Request) -> object:
        return {"time": int(time.time()), **dict.fromkeys(_MEMPOOL_CURRENCIES, round(self.price))}
