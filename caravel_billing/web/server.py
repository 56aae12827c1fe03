"""Runs the app on uvicorn, as one task among the daemon's."""

import errno
import socket
from collections.abc import Callable

import anyio
import uvicorn

from caravel_billing.base.errors import Refused
from caravel_billing.core.services import Services
from caravel_billing.gateways.nostr.tasks import background_tasks
from caravel_billing.web.app import build_app
from caravel_billing.work.worker import Worker

FINISH_SECONDS = 1  # for the requests in hand; Stripe sends again a webhook that got no answer


async def serve(
    services: Services, *, on_ready: Callable[[], object], stopping: anyio.Event, worker: Worker | None = None
) -> None:
    """Calls `on_ready` once requests are being taken, and returns soon after `stopping` is set."""
    app = build_app(services, stopping, worker)
    await app.state.gate.catch_up()
    config = uvicorn.Config(
        app,
        http="httptools",
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="error",
        access_log=False,  # a pay link is a secret
        proxy_headers=False,  # the rate limit reads X-Forwarded-For itself, and needs the true peer
        server_header=False,
        timeout_graceful_shutdown=2 * FINISH_SECONDS,
    )
    config.load()
    # Driven step by step, because `Server.serve` takes over the process's signal handlers.
    server = uvicorn.Server(config)
    server.lifespan = config.lifespan_class(config)
    with _listen(services.config.server.host, services.config.server.port) as listener:
        await server.startup([listener])
        try:
            async with background_tasks() as tasks:
                tasks.start_soon(server.main_loop)
                tasks.start_soon(app.state.gate.follow)
                on_ready()
                await stopping.wait()
        finally:
            with anyio.CancelScope(shield=True):
                await _shut_down(server, listener)


async def _shut_down(server: uvicorn.Server, listener: socket.socket) -> None:
    async def hang_up() -> None:
        # Left to itself, uvicorn cancels what is unfinished and logs a traceback for each.
        await anyio.sleep(FINISH_SECONDS)
        for connection in list(server.server_state.connections):
            connection.transport.abort()

    async with background_tasks() as tasks:
        tasks.start_soon(hang_up)
        await server.shutdown([listener])


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise Refused(
                f"Port {port} on {host} is already in use: stop what listens there, or change server.port."
            ) from None
        raise Refused(f"Cannot listen on server.host and server.port: {error.strerror}.") from None
    # Connections inherit this. Without it, an answer's body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
