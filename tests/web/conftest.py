import json
import socket
from contextlib import asynccontextmanager
from dataclasses import replace

import anyio
import httpx
import pytest

from caravel_billing.sandbox.people import Person
from caravel_billing.web.app import build_app
from caravel_billing.web.server import serve
from tests.web.signing_in import new_browser
from tests.web.visiting import Visit
from tests.world import secret_of

HOST = "127.0.0.1"


class Api:
    """The app behind a reverse proxy: it is reached at an address that is not `public_url`."""

    def __init__(self, app, client, public_url):
        self.app = app
        self.client = client
        self.public_url = public_url

    async def call(self, person, method, path, body=None, headers=()):
        content = json.dumps(body).encode() if isinstance(body, dict | list) else body
        signed = (
            {"Authorization": person.authorization(self.public_url + path, method, content)} if person else {}
        )
        return await self.client.request(method, path, content=content, headers=signed | dict(headers))

    async def data(self, person, method, path, body=None):
        response = await self.call(person, method, path, body)
        assert (response.status_code, response.json()["code"]) == (200, "ok"), response.text
        return response.json()["data"]


def refusal(response):
    """Its status and code, once it is seen to be in the envelope."""
    assert set(response.json()) == {"error", "code"}
    return response.status_code, response.json()["code"]


def on_port(services, port):
    server = services.config.server.model_copy(update={"host": HOST, "port": port})
    return replace(services, config=services.config.model_copy(update={"server": server}))


@asynccontextmanager
async def serving(services):
    """The real server on a free port. Gives a client for it, and the event that stops it."""
    with socket.create_server((HOST, 0)) as probe:
        port = probe.getsockname()[1]
    ready, stopping = anyio.Event(), anyio.Event()
    with anyio.fail_after(60):
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(lambda: serve(on_port(services, port), on_ready=ready.set, stopping=stopping))
            await ready.wait()
            async with httpx.AsyncClient(base_url=f"http://{HOST}:{port}", trust_env=False) as client:
                yield client, stopping
            stopping.set()


@pytest.fixture
def admin():
    return Person(secret_of("admin"))


@pytest.fixture
async def api(world):
    app = build_app(world.services, worker=world.daemon.worker)
    await app.state.gate.catch_up()
    async with httpx.AsyncClient(
        transport=httpx.ASGITransport(app), base_url="http://inside.invalid"
    ) as client:
        yield Api(app, client, world.config.public_url)


@pytest.fixture
async def browser(api):
    async with new_browser(api) as client:
        yield client


@pytest.fixture
async def owner(world):
    person = Person("55" * 32)
    await world.commands.create_tenant(person.pubkey)
    return person


@pytest.fixture
async def invoice_id(world, owner):
    """The owner's first invoice, of $5.00 and unpaid."""
    await world.add_relay(owner.pubkey)
    (invoice,) = await world.invoices(owner.pubkey, "open")
    return invoice["id"]


@pytest.fixture
def visit(api, world):
    async def of(tenant):
        return Visit(api.client, f"/pay/{(await world.tenant(tenant)).pay_token}")

    return of


@pytest.fixture
async def page(visit, owner, invoice_id):
    return await visit(owner.pubkey)


@pytest.fixture
def minted(world, monkeypatch):
    """Each request for a bolt11. The wallet answers once `minted.gate` is set, as it is at first."""

    class Minted(list):
        gate = anyio.Event()

    async def make_invoice(real=world.operator_wallet.make_invoice, **terms):
        requests.append(terms)
        await requests.gate.wait()
        return await real(**terms)

    requests = Minted()
    requests.gate.set()
    monkeypatch.setattr(world.operator_wallet, "make_invoice", make_invoice)
    return requests
