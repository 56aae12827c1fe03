from decimal import Decimal

import httpx
import pytest

from caravel_billing.sandbox.prices import PriceSources

PATHS = {
    "coinbase": "/coinbase/v2/prices/BTC-EUR/spot",
    "kraken": "/kraken/0/public/Ticker?pair=XBTEUR",
    "bitstamp": "/bitstamp/api/v2/ticker/btceur/",
    "mempool": "/mempool/api/v1/prices",
}


async def get(sources, path):
    transport = httpx.ASGITransport(sources.app)
    async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1") as client:
        return await client.get(path)


async def test_each_source_gives_the_current_price_in_its_own_shape():
    sources = PriceSources()
    sources.price = Decimal("91234.25")
    bodies = {source: (await get(sources, path)).json() for source, path in PATHS.items()}
    assert bodies["coinbase"]["data"] == {"amount": "91234.25", "base": "BTC", "currency": "EUR"}
    assert bodies["kraken"]["result"]["XXBTZEUR"]["c"][0] == "91234.25"
    assert bodies["bitstamp"]["last"] == "91234.25"
    assert bodies["mempool"]["EUR"] == 91234


@pytest.mark.parametrize("down", PATHS)
async def test_a_source_goes_down_alone(down):
    sources = PriceSources()
    sources.down.add(down)
    statuses = {source: (await get(sources, path)).status_code for source, path in PATHS.items()}
    assert statuses == dict.fromkeys(PATHS, 200) | {down: 503}


async def test_kraken_reports_an_error_with_status_200():
    response = await get(PriceSources(), "/kraken/0/public/Ticker?pair=nonsense")
    assert (response.status_code, response.json()) == (200, {"error": ["EQuery:Unknown asset pair"]})
