"""What lies between a daemon and the world, for a test to hold up or cut."""

from contextlib import asynccontextmanager, suppress

import anyio
from anyio.abc import SocketAttribute

from caravel_billing.sandbox.loopback import HOST
from caravel_billing.sandbox.stripe import stripe_app


class StripeLine:
    """One daemon's way to Stripe. A held request arrives once let through, even if its sender has left."""

    def __init__(self, stripe):
        self.holds = lambda request: False
        self.sent, self.held = [], []  # each as "METHOD path body"
        self._stripe = stripe_app(stripe)
        self._open = anyio.Event()

    def let_through(self):
        self.holds = lambda request: False
        self._open.set()

    @property
    def app(self):
        async def app(scope, receive, send):
            messages = [await receive()]
            while messages[-1].get("more_body"):
                messages.append(await receive())
            body = b"".join(message.get("body", b"") for message in messages)
            request = f"{scope['method']} {scope['path']} {body.decode()}"

            async def replay():
                return messages.pop(0)

            self.sent.append(request)
            if self.holds(request):
                self.held.append(request)
                await self._open.wait()
                self.held.remove(request)
            await self._stripe(scope, replay, send)

        return app


class Proxy:
    """Passes TCP on to a loopback port. While cut, it drops every connection, old or new."""

    def __init__(self, port, target_port):
        self.port = port
        self._target_port = target_port
        self._is_cut = False
        self._connections = set()

    def cut(self):
        self._is_cut = True
        for connection in self._connections:
            connection.cancel()

    def mend(self):
        self._is_cut = False

    async def serve(self, client):
        async with client:
            if self._is_cut:
                return
            async with await anyio.connect_tcp(HOST, self._target_port) as server:
                async with anyio.create_task_group() as both:
                    self._connections.add(both.cancel_scope)
                    both.start_soon(_copy, client, server, both.cancel_scope)
                    both.start_soon(_copy, server, client, both.cancel_scope)
                self._connections.remove(both.cancel_scope)


async def _copy(source, sink, connection):
    with suppress(anyio.BrokenResourceError):
        async for chunk in source:
            await sink.send(chunk)
    connection.cancel()


@asynccontextmanager
async def proxy_to(target_port):
    async with (
        await anyio.create_tcp_listener(local_host=HOST) as listener,
        anyio.create_task_group() as tasks,
    ):
        proxy = Proxy(listener.extra(SocketAttribute.local_port), target_port)
        tasks.start_soon(listener.serve, proxy.serve)
        yield proxy
        tasks.cancel_scope.cancel()
