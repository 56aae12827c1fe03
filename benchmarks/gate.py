"""The gate with 100,000 relays, against an endpoint that does nothing."""

import random

import anyio.to_process

from benchmarks import seeding
from benchmarks.crowd import open_crowd
from benchmarks.figures import Figure, Options
from benchmarks.flood import HOST, bare_command, flood
from benchmarks.processes import serving
from caravel_billing.sandbox.loopback import free_port

RELAYS = 100_000
REQUESTS = 50_000
DOMAIN = "relays.invalid"


async def measure(options: Options) -> list[Figure]:
    pubkeys = seeding.made_up_pubkeys(options.count(RELAYS) // len(seeding.PLANS))
    hosts = [f"{seeding.tag_of(pubkey)}-{plan}.{DOMAIN}" for pubkey in pubkeys for plan in seeding.PLANS]
    requests = [
        f"GET /gate HTTP/1.1\r\nHost: {HOST}\r\nX-Forwarded-Host: {host}\r\n\r\n".encode()
        for host in random.Random(0).choices(hosts, k=options.count(REQUESTS))
    ]
    bare_port, rates = free_port(), {"bare endpoint": [], "gate": []}
    async with (
        open_crowd(options.folder / "crowd", pubkeys, gate={"domain": DOMAIN}) as crowd,
        crowd.daemon() as daemon,
        serving(bare_command(bare_port), f"http://{HOST}:{bare_port}", options.folder / "bare.log"),
    ):
        await daemon.sweep()  # so that it does not compete
        ports = {"bare endpoint": bare_port, "gate": int(crowd.api_url.rpartition(":")[2])}
        for _ in range(options.runs):
            for name, port in ports.items():  # a refusal would raise, so each host was found
                rates[name].append((await anyio.to_process.run_sync(flood, port, requests)).per_second)
    ratios = [gate / bare for bare, gate in zip(*rates.values(), strict=True)]
    return [
        *(Figure(f"{name}, rate", each, "a second") for name, each in rates.items()),
        Figure("gate against the bare endpoint", ratios, "times", at_least=0.5),
    ]
