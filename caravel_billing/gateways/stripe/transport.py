"""Carries the SDK's requests over aiohttp, which takes a fraction of httpx's time for each."""

import ssl
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any
from urllib.parse import urlsplit
from urllib.request import getproxies, proxy_bypass

import aiohttp
import anyio
import stripe
from yarl import URL

TIMEOUT_SECONDS = 20  # to connect, and for each read
WHOLE_REQUEST_SECONDS = 60
KEEP_ALIVE_SECONDS = 5


class _Transport(stripe.HTTPClient):
    """The SDK's own for aiohttp follows redirects, and lets the error of a body that breaks off through."""

    name = "aiohttp"

    def __init__(self, session: aiohttp.ClientSession) -> None:
        super().__init__()
        self._session = session

    async def request_async(
        self, method: str, url: str, headers: Mapping[str, str], post_data: Any = None
    ) -> tuple[bytes, int, Mapping[str, str]]:
        try:
            async with self._session.request(
                method, URL(url, encoded=True), headers=headers, data=post_data, allow_redirects=False
            ) as response:
                return await response.read(), response.status, response.headers
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise stripe.APIConnectionError(type(error).__name__) from None  # type: ignore[no-untyped-call]


@asynccontextmanager
async def open_transport(api_base: str) -> AsyncIterator[stripe.HTTPClient]:
    tls = ssl.create_default_context(cafile=stripe.ca_bundle_path)
    session = aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=tls, keepalive_timeout=KEEP_ALIVE_SECONDS),
        timeout=aiohttp.ClientTimeout(
            WHOLE_REQUEST_SECONDS, connect=TIMEOUT_SECONDS, sock_read=TIMEOUT_SECONDS
        ),
        cookie_jar=aiohttp.DummyCookieJar(),
        proxy=_proxy_for(api_base),  # `trust_env` would look again, on a thread, for each request
    )
    try:
        yield _Transport(session)
    finally:
        with anyio.CancelScope(shield=True):
            await session.close()


def _proxy_for(url: str) -> str | None:
    """By `HTTPS_PROXY`, `NO_PROXY` and their like."""
    parts, proxies = urlsplit(url), getproxies()
    proxy = proxies.get(parts.scheme) or proxies.get("all")
    if not proxy or proxy_bypass(parts.netloc):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"
