"""Free ports on this machine, and HTTP servers on them."""

import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio
import uvicorn
from starlette.types import ASGIApp

from caravel_billing.clock import HOUR

HOST = "127.0.0.1"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


@asynccontextmanager
async def serving(app: ASGIApp) -> AsyncIterator[str]:
    """Serves `app` on a free port and yields its URL."""
    config = uvicorn.Config(
        app,
        host=HOST,
        port=0,
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        timeout_keep_alive=HOUR,  # closing an idle connection could race a client's next request
        timeout_graceful_shutdown=1,
    )
    config.load()
    # `Server.serve` would take over the process's signals, so its steps are taken one by one.
    server = uvicorn.Server(config)
    server.lifespan = config.lifespan_class(config)
    await server.startup()
    try:
        yield f"http://{HOST}:{server.servers[0].sockets[0].getsockname()[1]}"
    finally:
        with anyio.CancelScope(shield=True):
            await server.shutdown()
