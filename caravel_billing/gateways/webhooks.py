"""Posts one message to an endpoint, signed as Standard Webhooks prescribes."""

import base64
import functools
import hmac
import os
import socket
import ssl
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import anyio
import httpx

from caravel_billing.base.errors import Unavailable
from caravel_billing.config.sections import Webhook
from caravel_billing.config.values import signing_key

TIMEOUT_SECONDS = 15
MAX_ANSWER_BYTES = 16_384
ANSWER_BODY_SECONDS = 0.25


class NotDelivered(Unavailable):
    """Its message quotes neither the URL nor the answer, which may repeat the URL."""


class WebhookSender:
    def __init__(self, endpoint: Webhook, transport: httpx.AsyncBaseTransport) -> None:
        self._endpoint = endpoint
        self._transport = transport

    async def send(self, message_id: str, body: bytes) -> None:
        """Returns once the endpoint has answered 2xx, or raises `NotDelivered`."""
        try:
            with anyio.fail_after(TIMEOUT_SECONDS):
                response = await self._transport.handle_async_request(self._request(message_id, body))
        except TimeoutError:
            raise NotDelivered(f"It did not answer within {TIMEOUT_SECONDS} seconds.") from None
        except (httpx.InvalidURL, UnicodeError):
            raise NotDelivered("Its URL cannot be used: check the host name.") from None
        except (httpx.HTTPError, OSError) as error:
            raise NotDelivered(_reason(error)) from None
        await _discard_body(response)
        if 300 <= response.status_code < 400:
            raise NotDelivered(f"It answered {response.status_code}, and no redirect is followed.")
        if not response.is_success:
            raise NotDelivered(f"It answered {response.status_code}.")

    def _request(self, message_id: str, body: bytes) -> httpx.Request:
        url = httpx.URL(self._endpoint.url.get_secret_value())
        sent_at = int(time.time())  # the receiver judges it by its own clock
        key = signing_key(self._endpoint.secret.get_secret_value())
        signature = hmac.digest(key, f"{message_id}.{sent_at}.".encode() + body, "sha256")
        headers = {
            "content-type": "application/json",
            "user-agent": "caravel-billing",
            "webhook-id": message_id,
            "webhook-timestamp": str(sent_at),
            "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
        }
        request = httpx.Request("POST", url, headers=headers, content=body)
        if url.userinfo:
            return next(httpx.BasicAuth(url.username, url.password).auth_flow(request))
        return request


@asynccontextmanager
async def open_sender(endpoint: Webhook) -> AsyncIterator[WebhookSender]:
    # A bare transport, because a client would log each URL, keep cookies and read redirects.
    async with httpx.AsyncHTTPTransport(verify=_tls_context()) as transport:
        yield WebhookSender(endpoint, transport)


@functools.cache
def _tls_context() -> ssl.SSLContext:
    return httpx.create_ssl_context()


async def _discard_body(response: httpx.Response) -> None:
    """Only the status counts. A short body is read so that the connection can be used again."""
    try:
        with anyio.move_on_after(ANSWER_BODY_SECONDS), suppress(httpx.HTTPError, OSError):
            size = 0
            async for chunk in response.aiter_raw():
                if (size := size + len(chunk)) > MAX_ANSWER_BYTES:
                    break
    finally:
        await response.aclose()


def _reason(error: BaseException) -> str:
    cause: BaseException | None = error
    while cause:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return f"Its certificate was refused: {cause.verify_message.rstrip('.')}."
        if isinstance(cause, ssl.SSLError):
            return "No TLS connection could be made."
        if isinstance(cause, socket.gaierror):
            return "Its host name was not found."
        if isinstance(cause, OSError) and cause.errno:
            return f"{os.strerror(cause.errno)}."
        cause = (
            cause.exceptions[0]
            if isinstance(cause, BaseExceptionGroup)
            else cause.__cause__ or cause.__context__
        )
    return "It gave no HTTP answer."
