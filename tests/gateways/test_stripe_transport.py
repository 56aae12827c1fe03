from contextlib import asynccontextmanager

import anyio
import pytest
import stripe
from anyio.abc import SocketAttribute

from caravel_billing.gateways.stripe import transport
from caravel_billing.gateways.stripe.transport import open_transport

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}"


@asynccontextmanager
async def answering(answer):
    """Gives its URL, and the first line of each request. With no answer it stays silent."""
    heard = []

    async def serve(stream):
        async with stream:
            heard.append((await stream.receive()).partition(b"\r\n")[0].decode())
            await (anyio.sleep_forever() if answer is None else stream.send(answer))

    listener = await anyio.create_tcp_listener(local_host="127.0.0.1")
    async with listener, anyio.create_task_group() as tasks:
        tasks.start_soon(listener.serve, serve)
        yield f"http://127.0.0.1:{listener.extra(SocketAttribute.local_port)}", heard
        tasks.cancel_scope.cancel()


@pytest.fixture(autouse=True)
def no_proxies(monkeypatch):
    for name in ("http_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)


@pytest.mark.parametrize("answer", [b"", b"nonsense\r\n\r\n", OK[:-1], None])
async def test_an_answer_that_is_missing_or_cut_short_is_a_lost_connection(answer, monkeypatch):
    monkeypatch.setattr(transport, "TIMEOUT_SECONDS", 0.5)
    async with answering(answer) as (url, heard), open_transport(url) as http:
        with pytest.raises(stripe.APIConnectionError):
            await http.request_async("post", f"{url}/v1/invoices", {}, "a=1")
    assert heard == ["POST /v1/invoices HTTP/1.1"]


async def test_a_redirect_is_not_followed():
    moved = b"HTTP/1.1 307 Moved\r\nLocation: /elsewhere\r\nContent-Length: 0\r\n\r\n"
    async with answering(moved) as (url, heard), open_transport(url) as http:
        _, status, _ = await http.request_async("get", f"{url}/v1/prices?a[0]=b%2Fc", {})
    assert (status, heard) == (307, ["GET /v1/prices?a[0]=b%2Fc HTTP/1.1"])


@pytest.mark.parametrize("is_exempt", [False, True])
async def test_the_environments_proxy_is_used_unless_the_host_is_exempt(is_exempt, monkeypatch):
    async with answering(OK) as (url, direct), answering(OK) as (proxy, proxied):
        monkeypatch.setenv("HTTP_PROXY", proxy)
        monkeypatch.setenv("NO_PROXY", "127.0.0.1" if is_exempt else "")
        async with open_transport(url) as http:
            await http.request_async("get", f"{url}/v1/prices", {})
    assert (len(direct), len(proxied)) == ((1, 0) if is_exempt else (0, 1))
