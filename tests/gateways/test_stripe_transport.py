import ssl
from contextlib import asynccontextmanager

import anyio
import pytest
import stripe
from anyio.abc import SocketAttribute
from anyio.streams.tls import TLSListener

from caravel_billing.gateways.stripe import transport
from caravel_billing.gateways.stripe.transport import open_transport
from tests.certificates import write_certificate

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}"


@asynccontextmanager
async def answering(answer, certificate=None):
    """Gives its URL, and the first line of each request. With no answer it stays silent."""
    heard = []

    async def serve(stream):
        async with stream:
            heard.append((await stream.receive()).partition(b"\r\n")[0].decode())
            await (anyio.sleep_forever() if answer is None else stream.send(answer))

    listener = await anyio.create_tcp_listener(local_host="127.0.0.1")
    url = f"http://127.0.0.1:{listener.extra(SocketAttribute.local_port)}"
    if certificate:
        tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        tls.load_cert_chain(certificate, certificate.with_name("privkey.pem"))
        listener = TLSListener(listener, tls, standard_compatible=False)
        url = url.replace("http://127.0.0.1", "https://localhost")
    async with listener, anyio.create_task_group() as tasks:
        tasks.start_soon(listener.serve, serve)
        yield url, heard
        tasks.cancel_scope.cancel()


@pytest.fixture(autouse=True)
def no_proxies(monkeypatch):
    for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy"):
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


async def test_it_speaks_tls_to_a_host_that_stripes_bundle_vouches_for(tmp_path, monkeypatch):
    certificate = write_certificate(tmp_path, "localhost")
    monkeypatch.setattr(stripe, "ca_bundle_path", str(certificate))
    async with answering(OK, certificate) as (url, _), open_transport(url) as http:
        body, status, _ = await http.request_async("get", f"{url}/v1/prices", {})
    assert (status, body) == (200, b"{}")


@pytest.mark.parametrize(("host", "is_in_bundle"), [("localhost", False), ("other.example", True)])
async def test_nothing_is_sent_to_a_host_with_a_wrong_certificate(host, is_in_bundle, tmp_path, monkeypatch):
    certificate = write_certificate(tmp_path, host)
    if is_in_bundle:
        monkeypatch.setattr(stripe, "ca_bundle_path", str(certificate))
    async with answering(OK, certificate) as (url, heard), open_transport(url) as http:
        with pytest.raises(stripe.APIConnectionError, match="Certificate"):
            await http.request_async("get", f"{url}/v1/prices", {})
    assert heard == []
