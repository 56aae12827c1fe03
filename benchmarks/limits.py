"""Honest renewals beside a crowd of free keys that do the costliest things they may, and memory meanwhile."""

import json
import sys
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from functools import partial

import anyio
from anyio.streams.buffered import BufferedByteReceiveStream

from benchmarks import free_keys
from benchmarks.figures import Figure, Options
from benchmarks.processes import memory_mb
from benchmarks.renewals import approach, say
from benchmarks.rig import Payer, Rig, open_rig
from caravel_billing.base.clock import DAY, HOUR, add_months, month_start

KEYS, HONEST = 1_000, 100
HEAD_START_SECONDS = 3
SPELLS, SPELL_SECONDS = 10, 30
WIDE_NAME = "株式会社" * 50  # its PDF is the slowest to draw

Begin = Callable[[], Awaitable[None]]


async def measure(options: Options) -> list[Figure]:
    free_keys.allow_many_sockets()
    async with open_rig(options.folder) as rig:
        payers = await rig.sign_up(options.count(HONEST))
        await _admit_keys(rig, options.count(KEYS))
        await rig.move_to(add_months(month_start(rig.clock.now()), 1) + 10 * DAY + 12 * HOUR + 300)
        await rig.settle()
        await rig.subscribe(payers)
        statuses: Counter[str] = Counter()
        nwc_url = await rig.stand_ins.wallets.connect(rig.stand_ins.lightning.add_wallet(0).id)
        crowd = partial(_crowd, rig, options.count(KEYS), nwc_url, statuses)
        alone, beside, memory, waits = [], [], [], []
        pay_url = (await rig.outsider.api(rig.outsider.admin, "GET", f"/tenants/{payers[0].pubkey}"))[
            "pay_url"
        ]
        for _ in range(options.runs):
            alone.append(await _renew(rig, payers, anyio.lowlevel.checkpoint))
            async with crowd() as begin:
                beside.append(await _renew(rig, payers, begin))
            say(f"{alone[-1]:.1f} s alone, and {beside[-1]:.1f} s beside the crowd")
        for _ in range(SPELLS):
            await rig.move_to(rig.clock.now() + HOUR)  # which renews their allowances
            await rig.settle()
            async with crowd() as begin:
                await begin()
                await anyio.sleep(SPELL_SECONDS * options.scale)
                began = time.monotonic()
                await rig.outsider.request("GET", pay_url)
                waits.append(time.monotonic() - began)
                memory.append(memory_mb(rig.daemon, peak=True))
            say(f"{statuses.total()} answers, {memory[-1]:.1f} MB: {dict(statuses)}")
        rig.check_paid_once(payers)
    if not (statuses["200"] and statuses["201"] and statuses["429"]):
        raise RuntimeError(f"The crowd was not both served and refused: {dict(statuses)}.")
    delays = [100 * (slow / quick - 1) for quick, slow in zip(alone, beside, strict=True)]
    return [
        Figure("renewals alone", alone, "s"),
        Figure("renewals beside the crowd", beside, "s"),
        Figure("slower beside the crowd", delays, "%", at_most=25),
        Figure("an honest pay page beside the crowd", waits, "s"),
        Figure("answers to the crowd", [statuses.total()]),
        Figure("server errors", [sum(n for status, n in statuses.items() if status >= "500")], at_most=0),
        Figure("peak memory after each spell", memory, "MB"),
        Figure(
            "its growth in the second half",
            [100 * (memory[-1] / memory[SPELLS // 2 - 1] - 1)],
            "%",
            at_most=5,
        ),
    ]


async def _admit_keys(rig: Rig, count: int) -> None:
    """By an admin, as if they had signed up over some hours."""
    ask = partial(rig.outsider.api, rig.outsider.admin)
    for number in range(count):
        pubkey = free_keys.person(number).pubkey
        await ask("POST", "/relays", {"tenant": pubkey, "subdomain": f"key{number}", "plan": "free"})
        await ask("PUT", f"/tenants/{pubkey}", {"billing_name": WIDE_NAME})
    await rig.settle()


@asynccontextmanager
async def _crowd(rig: Rig, count: int, nwc_url: str, statuses: Counter[str]) -> AsyncIterator[Begin]:
    command = [sys.executable, "-m", free_keys.__name__, rig.outsider.manifest.api_url, str(count), nwc_url]
    async with await anyio.open_process(command, stderr=None) as process:
        assert process.stdin and process.stdout
        output = BufferedByteReceiveStream(process.stdout)
        await output.receive_until(b"\n", 1_000)
        yield partial(process.stdin.send, b"\n")
        await process.stdin.aclose()
        statuses.update(json.loads(await output.receive_until(b"\n", 1_000)))
    await rig.outsider.request("GET", f"{rig.outsider.manifest.api_url}/plans")  # it is last in the line
    await rig.settle()


async def _renew(rig: Rig, payers: Sequence[Payer], begin: Begin) -> float:
    """The seconds from the end of their periods until Stripe shows the last of their invoices paid."""
    last_renewal = await approach(rig, payers, timed=True)
    # So that the jump which follows is too short to end a lease, or to renew an allowance.
    await rig.move_to(min(map(rig.renews_at, payers)) - HEAD_START_SECONDS - 2)
    await begin()
    await anyio.sleep(HEAD_START_SECONDS)
    began = time.monotonic()
    await rig.move_to(last_renewal)
    await rig.until_paid(payers)
    return time.monotonic() - began
