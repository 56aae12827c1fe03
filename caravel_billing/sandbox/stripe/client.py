"""Lets the official SDK reach the stand-in without a socket."""

from collections.abc import Awaitable, Mapping
from typing import Any
from urllib.parse import urlsplit

import anyio
import anyio.lowlevel
import stripe

from caravel_billing.sandbox.stripe.stand_in import Reply, StripeStandIn


class InProcessClient(stripe.HTTPClient):
    name = "in-process"

    def __init__(self, stand_in: StripeStandIn) -> None:
        super().__init__()
        self._stand_in = stand_in

    def request(
        self,
        method: str,
        url: str,
        headers: Mapping[str, str] | None,
        post_data: Any = None,
        *,
        _usage: list[str] | None = None,
    ) -> tuple[str, int, Mapping[str, str]]:
        reply = self._send(method, url, headers or {}, post_data)
        return reply.body.decode(), reply.status, _with_lower_case(reply.headers)

    async def request_async(
        self, method: str, url: str, headers: Mapping[str, str], post_data: Any = None
    ) -> tuple[bytes, int, Mapping[str, str]]:
        # Other tasks get their turn, as they would during a real request.
        await anyio.lowlevel.checkpoint()
        reply = self._send(method, url, headers, post_data)
        return reply.body, reply.status, _with_lower_case(reply.headers)

    def sleep_async(self, secs: float) -> Awaitable[None]:
        return anyio.sleep(secs)

    def close(self) -> None:
        """There is no connection to close."""

    async def close_async(self) -> None:
        """There is no connection to close."""

    def _send(self, method: str, url: str, headers: Mapping[str, str], data: str | bytes | None) -> Reply:
        parts = urlsplit(url)
        body = data.encode() if isinstance(data, str) else data or b""
        return self._stand_in.handle(method, f"{parts.path}?{parts.query}", body, headers)


def _with_lower_case(headers: Mapping[str, str]) -> dict[str, str]:
    """The SDK looks headers up in both spellings."""
    return {**headers, **{name.lower(): value for name, value in headers.items()}}
