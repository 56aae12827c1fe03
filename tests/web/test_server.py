import logging
import signal
import socket
from dataclasses import replace

import anyio
import httpx
import pytest

from caravel_billing.errors import Refused
from caravel_billing.web.server import serve

pytestmark = pytest.mark.sqlite_only

HOST = "127.0.0.1"


def on_port(parts, port):
    server = parts.config.server.model_copy(update={"host": HOST, "port": port})
    return replace(parts, config=parts.config.model_copy(update={"server": server}))


async def test_it_serves_unlogged_and_stops_despite_a_stalled_caller(world, caplog):
    with socket.create_server((HOST, 0)) as probe:
        port = probe.getsockname()[1]
    ready, stopping, handler = anyio.Event(), anyio.Event(), signal.getsignal(signal.SIGTERM)
    caplog.set_level(logging.DEBUG)
    with anyio.fail_after(20):
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(lambda: serve(on_port(world.parts, port), on_ready=ready.set, stopping=stopping))
            await ready.wait()
            stalled = await anyio.connect_tcp(HOST, port)
            await stalled.send(b"POST /stripe/webhook HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n{")
            async with httpx.AsyncClient(base_url=f"http://{HOST}:{port}", trust_env=False) as client:
                assert (await client.get("/healthz")).json()["code"] == "ok"
                assert (await client.get("/pay/my-token")).status_code == 404
            assert signal.getsignal(signal.SIGTERM) is handler
            stopping.set()
    await stalled.aclose()
    socket.create_server((HOST, port)).close()
    logged = [record for record in caplog.records if record.name.startswith("uvicorn")]
    assert not any("my-token" in record.getMessage() or record.exc_info for record in logged)


async def test_a_port_in_use_is_refused_with_the_cure(world):
    with socket.create_server((HOST, 0)) as taken:
        parts = on_port(world.parts, taken.getsockname()[1])
        with pytest.raises(Refused, match=r"already in use.*server\.port"):
            await serve(parts, on_ready=pytest.fail, stopping=anyio.Event())
