"""Signed webhooks, answered once on disk: the daemon on both databases, the peer, and a bare endpoint."""

import json
import time
import tomllib
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

import anyio
import anyio.to_process
import tomli_w
from sqlalchemy import Column, func, select, text

from benchmarks.figures import Figure, Options
from benchmarks.flood import HOST, Flood, bare_command, flood
from benchmarks.processes import daemon_command, serving
from caravel_billing.base.clock import Clock
from caravel_billing.sandbox.assembly import Sandbox, open_sandbox
from caravel_billing.sandbox.directory import CONFIG
from caravel_billing.sandbox.loopback import free_port
from caravel_billing.sandbox.stripe import StripeStandIn
from caravel_billing.sandbox.stripe.account import Obj, to_json
from caravel_billing.sandbox.stripe.webhooks import sign
from caravel_billing.store.database import Database
from caravel_billing.store.opening import open_database
from caravel_billing.store.postgres import PostgresDatabase
from caravel_billing.store.records import Tenant, hints, invoices
from caravel_billing.store.transaction import Tx
from caravel_billing.store.work_records import runs
from tests.postgres import NOT_INSTALLED, PostgresServer, find_binaries, throwaway_server

TENANTS = 1000
WARM_UP_TENANTS = 100
EVENTS_PER_TENANT = 10
INVOICE_LINES = 3  # which makes an event of 2.5 KB
EVENT_TYPES = ("invoice.created", "invoice.finalized", "invoice.paid", "invoice.payment_succeeded")
PATIENCE_SECONDS = 120
PEER = Path(__file__).with_name("peer")
DURABLE = ("fsync", "synchronous_commit", "full_page_writes")


@dataclass(frozen=True)
class Load:
    """A paid invoice in Stripe for each tenant, and the events that tell of them."""

    invoices: Sequence[Obj]
    bodies: Sequence[bytes]


@dataclass(frozen=True)
class Worked:
    flood: Flood
    stripe_calls_per_second: float  # that the workers made meanwhile
    has_backlog: bool


@dataclass(frozen=True)
class Bench:
    folder: Path
    sandbox: Sandbox
    postgres: PostgresServer
    warm_up: Load
    load: Load
    second_load: Load  # which follows the first at once, and so meets a backlog

    def signed(self, load: Load) -> list[bytes]:
        return [_request(body, self.sandbox.manifest.stripe_webhook_secret) for body in load.bodies]

    async def send(self, port: int, load: Load) -> Flood:
        """From a process of its own, since this one is busy being Stripe."""
        return await anyio.to_process.run_sync(flood, port, self.signed(load))


@asynccontextmanager
async def open_bench(options: Options) -> AsyncIterator[Bench]:
    if not (binaries := find_binaries()):
        raise RuntimeError(NOT_INSTALLED)
    with throwaway_server(binaries) as postgres:
        make_durable(postgres)
        async with open_sandbox(options.folder, with_daemon=False) as sandbox:
            sandbox.stand_ins.webhooks.deliver = False
            sizes = WARM_UP_TENANTS, options.count(TENANTS), options.count(TENANTS)
            loads = (_load(sandbox.stand_ins.stripe, size) for size in sizes)
            yield Bench(options.folder, sandbox, postgres, *loads)


async def measure(options: Options) -> list[Figure]:
    if not (PEER / "node_modules").exists():
        await anyio.run_process(["npm", "install", "--no-package-lock", "--ignore-scripts"], cwd=PEER)
    floods: dict[str, list[Flood]] = defaultdict(list)
    worked: dict[str, list[Worked]] = defaultdict(list)
    async with open_bench(options) as bench:
        bench.postgres.sql("CREATE ROLE postgres")  # the peer's migrations name it
        for _ in range(options.runs):
            floods["bare endpoint"].append(await _bare(bench))
            floods["peer"].append(await _peer(bench))
            for engine, url in _new_databases(bench).items():
                from_idle, behind = await on_daemon(bench, url)
                worked[f"{engine} from idle"].append(from_idle)
                worked[f"{engine} with a backlog"].append(behind)
    return [
        *(figure for name in floods for figure in _figures(name, floods[name])),
        *(figure for engine in worked for figure in _our_figures(engine, worked[engine], floods["peer"])),
    ]


def _figures(name: str, floods: Sequence[Flood]) -> list[Figure]:
    return [
        Figure(f"{name}, rate", [each.per_second for each in floods], "a second"),
        Figure(f"{name}, p99", [each.p99_ms for each in floods], "ms"),
    ]


def _our_figures(engine: str, worked: Sequence[Worked], peers: Sequence[Flood]) -> list[Figure]:
    floods = [each.flood for each in worked]
    has_backlog = worked[0].has_backlog
    pairs = list(zip(floods, peers, strict=True))
    rates = [ours.per_second / peer.per_second for ours, peer in pairs]
    waits = [ours.p99_ms / peer.p99_ms for ours, peer in pairs]
    return [
        *_figures(engine, floods),
        Figure(f"{engine}, rate against the peer's", rates, "times", at_least=2.5 if has_backlog else 3),
        Figure(f"{engine}, p99 against the peer's", waits, "times", at_most=1),
        Figure(
            f"{engine}, Stripe calls meanwhile",
            [each.stripe_calls_per_second for each in worked],
            "a second",
            at_least=20 if has_backlog else None,
        ),
    ]


async def _bare(bench: Bench) -> Flood:
    port = free_port()
    async with serving(bare_command(port), f"http://{HOST}:{port}", bench.folder / "bare.log"):
        await bench.send(port, bench.warm_up)
        return await bench.send(port, bench.load)


async def _peer(bench: Bench) -> Flood:
    port, manifest = free_port(), bench.sandbox.manifest
    url = bench.postgres.url(bench.postgres.create_database())
    arguments = [str(port), url, manifest.stripe_url, manifest.stripe_webhook_secret]
    command = ["node", str(PEER / "server.cjs"), *arguments]
    async with serving(command, f"http://{HOST}:{port}", bench.folder / "peer.log"):
        await bench.send(port, bench.warm_up)
        result = await bench.send(port, bench.load)
    # It keeps no events, only each invoice as of the newest.
    db = PostgresDatabase(url, Clock(), lease_seconds=PATIENCE_SECONDS)
    stored = await db.read(
        Tx.pairs, text("SELECT id, extract(epoch FROM last_synced_at) FROM stripe.invoices")
    )
    await db.close()
    newest = json.loads(bench.load.bodies[-1])["created"]
    if any(stored.get(invoice["id"]) != newest for invoice in bench.load.invoices):
        raise RuntimeError("The peer answered with 200 and did not store an invoice's newest state.")
    return result


async def on_daemon(bench: Bench, url: str, launcher: Sequence[str] = ()) -> list[Worked]:
    config = bench.folder / "daemon.toml"
    settings = tomllib.loads((bench.folder / CONFIG).read_text())
    settings["database"]["url"] = url
    config.write_text(tomli_w.dumps(settings))
    python, *arguments = daemon_command(config)
    async with (
        open_database(url, Clock()) as db,
        serving(
            [python, *launcher, *arguments],
            f"{bench.sandbox.manifest.api_url}/healthz",
            bench.folder / "daemon.log",
        ),
    ):
        # The tenants come after the look at Stripe's event list, so that the webhooks bring news.
        await _until(db, lambda tx: {"stripe_events", "sweep"} <= set(_column(tx, runs.c.schedule)))
        await _work_off(bench, db, bench.warm_up)
        return await _work_off(bench, db, bench.load, bench.second_load)


async def _work_off(bench: Bench, db: Database, *loads: Load) -> list[Worked]:
    """Every event must be stored by its answer, and then handled, with its invoice read from Stripe."""
    paid, requests = (
        [each for load in loads for each in load.invoices],
        bench.sandbox.stand_ins.stripe.requests,
    )
    await db.write(_add_tenants, [invoice["customer"] for invoice in paid])
    worked, waiting = [], select(func.count()).where(hints.c.handled_at.is_(None))
    for load in loads:
        signed = bench.signed(load)
        has_backlog, began, asked = await db.read(Tx.scalar, waiting) > 0, time.monotonic(), len(requests)
        result = await anyio.to_process.run_sync(flood, bench.sandbox.config.server.port, signed)
        worked.append(Worked(result, (len(requests) - asked) / (time.monotonic() - began), has_backlog))
        if lost := {json.loads(body)["id"] for body in load.bodies} - set(await db.read(_column, hints.c.id)):
            raise RuntimeError(f"{len(lost)} events were answered with 200 and not stored.")
    await _until(db, lambda tx: tx.scalar(waiting) == 0)
    if unread := {invoice["id"] for invoice in paid} - set(await db.read(_column, invoices.c.id)):
        raise RuntimeError(f"{len(unread)} invoices were never read from Stripe.")
    return worked


def _load(stripe: StripeStandIn, tenants: int) -> Load:
    paid = [_paid_invoice(stripe) for _ in range(tenants)]
    # Each of an invoice's events is newer than the last, or the peer would skip the write.
    now = int(time.time())
    turns = zip(range(now - EVENTS_PER_TENANT, now), cycle(EVENT_TYPES))
    return Load(paid, [_event(invoice, type, at) for at, type in turns for invoice in paid])


def _paid_invoice(stripe: StripeStandIn) -> Obj:
    customer = stripe.call("POST", "/v1/customers")["id"]
    invoice = stripe.call("POST", "/v1/invoices", customer=customer)["id"]
    for _ in range(INVOICE_LINES):
        stripe.call("POST", "/v1/invoiceitems", customer=customer, invoice=invoice, amount=500)
    stripe.call("POST", f"/v1/invoices/{invoice}/finalize")
    return stripe.call("POST", f"/v1/invoices/{invoice}/pay", paid_out_of_band=True)


def _event(invoice: Obj, type: str, at: int) -> bytes:
    event = {"id": f"evt_{invoice['id']}_{at}", "object": "event", "type": type, "created": at}
    return to_json({**event, "livemode": False, "data": {"object": invoice}})


def _request(body: bytes, secret: str) -> bytes:
    head = (
        f"POST /stripe/webhook HTTP/1.1\r\nHost: {HOST}\r\nContent-Type: application/json\r\n"
        f"Stripe-Signature: {sign(body, secret)}\r\nContent-Length: {len(body)}\r\n\r\n"
    )
    return head.encode() + body


def make_durable(postgres: PostgresServer) -> None:
    for name in DURABLE:
        postgres.sql(f"ALTER SYSTEM SET {name} = on")
    postgres.sql("SELECT pg_reload_conf()")
    if off := [name for name in DURABLE if postgres.sql(f"SHOW {name}") != "on"]:
        raise RuntimeError(f"PostgreSQL has not turned on {', '.join(off)}.")


def _new_databases(bench: Bench) -> dict[str, str]:
    name = bench.postgres.create_database()
    return {"SQLite": f"sqlite:///{bench.folder / name}.db", "PostgreSQL": bench.postgres.url(name)}


def _add_tenants(tx: Tx, customers: Sequence[str]) -> None:
    tx.add(*(Tenant(tx.new_id() * 2, tx.now, tx.new_id(), stripe_customer_id=each) for each in customers))


def _column(tx: Tx, column: Column[str]) -> Sequence[str]:
    return tx.execute(select(column)).scalars().all()


async def _until(db: Database, holds: Callable[[Tx], bool]) -> None:
    with anyio.fail_after(PATIENCE_SECONDS):
        while not await db.read(holds):  # noqa: ASYNC110 - another process does the work
            await anyio.sleep(0.2)
