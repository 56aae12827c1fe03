"""Many renewals at once: against one at a time, beside silent wallets, and what they leave in memory.

One daemon serves the same tenants month after month. Three groups renew at different times: those who go
one at a time, then the extras, whose wallets are silent in every other timed month, and just after those
the crowd. So silent wallets are at the head of the queue, where they can do the most harm.
"""

import os
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.figures import Figure, Options
from benchmarks.processes import memory_mb
from benchmarks.rig import MONTHLY_SATS, STRIPE_REQUESTS_PER_SECOND, Payer, Rig, open_rig
from caravel_billing.base.clock import DAY, HOUR, MINUTE, add_months, month_start
from caravel_billing.gateways.stripe.calls import endpoint_of
from caravel_billing.sandbox.lightning import OPERATOR

CROWD, EXTRAS, ONE_BY_ONE = 1_000, 100, 30
PAYMENTS = 10_000
WALLET_SECONDS = 1
ENDPOINT_REQUESTS_PER_SECOND = 25  # Stripe's, which its stand-in does not enforce
_BEGAN = time.monotonic()


@dataclass(frozen=True)
class Burst:
    rate: float  # renewals a second
    allowed_rate: float  # by Stripe's limits, for the requests that were made
    requests: float  # for each renewal
    wallet_requests: float  # to the operator's, for each renewal
    throttled: int
    daemon_cores: float
    stand_in_cores: float

    def __str__(self) -> str:
        return ", ".join(f"{name} {value:.3g}" for name, value in vars(self).items())


async def measure(options: Options) -> list[Figure]:
    async with open_rig(options.folder) as rig:
        singles, extras, crowd = await _seed(rig, options)
        everyone = [*singles, *extras, *crowd]
        memory = [_note_memory(rig)]
        serial: list[float] = []
        bursts: dict[str, list[Burst]] = defaultdict(list)
        for _ in range(options.runs):
            serial.append(await _one_at_a_time(rig, singles))
            await _renew_untimed(rig, extras)
            bursts["plain"].append(await _burst(rig, crowd))
            memory.append(_note_memory(rig))
            await _renew_untimed(rig, singles)
            bursts["silent"].append(await _burst_beside_silent(rig, crowd, extras))
            memory.append(_note_memory(rig))
        while _payments(rig) < options.count(PAYMENTS):
            for group in (singles, [*extras, *crowd]):
                await _renew_untimed(rig, group)
            memory.append(_note_memory(rig))
        rig.check_paid_once(everyone)
        if _payments(rig) != sum(payer.months_paid for payer in everyone):
            raise RuntimeError("The operator's wallet does not hold one payment for each invoice.")
        return [*_speeds(serial, bursts["plain"], bursts["silent"], rig.log), *_growth(memory)]


def _speeds(serial: list[float], plain: list[Burst], silent: list[Burst], log: Path) -> list[Figure]:
    gains = [burst.rate / alone for burst, alone in zip(plain, serial, strict=True)]
    delays = [100 * (one.rate / other.rate - 1) for one, other in zip(plain, silent, strict=True)]
    shares = [100 * each.rate / each.allowed_rate for each in plain]
    return [
        Figure("one at a time", serial, "renewals/s"),
        Figure("all at once", [each.rate for each in plain], "renewals/s"),
        Figure("all at once, against one at a time", gains, "times", at_least=8),
        Figure("Stripe requests for each renewal", [each.requests for each in plain]),
        Figure("requests to the operator's wallet for each", [x.wallet_requests for x in plain], at_most=2.2),
        Figure("share of what Stripe's limits allow", shares, "%"),
        Figure("429s in a burst", [each.throttled for each in (*plain, *silent)]),
        Figure("429s that outlasted a call's retries, in all", [log.read_text().count("(429)")], at_most=0),
        Figure("CPU of the daemon", [each.daemon_cores for each in plain], "cores"),
        Figure("CPU of the stand-ins", [each.stand_in_cores for each in plain], "cores"),
        Figure("beside silent wallets", [each.rate for each in silent], "renewals/s"),
        Figure("slower beside silent wallets", delays, "%", at_most=15),
    ]


def _growth(memory: list[tuple[int, float]]) -> list[Figure]:
    (few, first_mb), (many, last_mb) = memory[0], memory[-1]
    return [
        Figure(f"memory after {few} wallet payments", [first_mb], "MB"),
        Figure(f"memory after {many} wallet payments", [last_mb], "MB"),
        Figure("memory growth", [100 * (last_mb / first_mb - 1)], "%", at_most=10),
    ]


async def _seed(rig: Rig, options: Options) -> tuple[list[Payer], list[Payer], list[Payer]]:
    """Each group's renewals lie within one hour, so that no schedule runs while they are timed."""
    singles, extras, crowd = [await rig.sign_up(options.count(each)) for each in (ONE_BY_ONE, EXTRAS, CROWD)]
    say("signed up")
    start = add_months(month_start(rig.clock.now()), 1) + 10 * DAY + 12 * HOUR + 5 * MINUTE
    groups = [(start + number * MINUTE, [payer]) for number, payer in enumerate(singles)]
    for moment, group in [*groups, (start + DAY, extras), (start + DAY + 10 * MINUTE, crowd)]:
        await rig.move_to(moment)
        await rig.settle()
        await rig.subscribe(group)
    say("first months paid")
    return singles, extras, crowd


async def approach(rig: Rig, payers: Sequence[Payer], *, timed: bool) -> int:
    """Lets the schedules of the days before these renewals run. Gives the time of the last renewal."""
    moments = [rig.renews_at(payer) for payer in payers]
    await rig.set_limits(live=False)
    await rig.move_to(min(moments) - 2 * MINUTE)
    await rig.settle()
    await rig.set_limits(live=timed)
    for payer in payers:
        payer.wallet.delay_seconds = WALLET_SECONDS if timed else 0
    return max(moments)


async def _renew_untimed(rig: Rig, payers: Sequence[Payer]) -> None:
    await rig.move_to(await approach(rig, payers, timed=False))
    await rig.until_paid(payers)
    await rig.settle()


async def _one_at_a_time(rig: Rig, payers: Sequence[Payer]) -> float:
    await approach(rig, payers, timed=True)
    seconds = 0.0
    for payer in payers:
        began = time.monotonic()
        await rig.move_to(rig.renews_at(payer))
        await rig.until_paid([payer])
        seconds += time.monotonic() - began
        await rig.settle()
    say(f"one at a time: {len(payers) / seconds:.3g} renewals/s")
    return len(payers) / seconds


async def _burst(rig: Rig, crowd: Sequence[Payer], beside: Sequence[Payer] = ()) -> Burst:
    """From the moment when the crowd's periods end until Stripe shows the last of their invoices paid."""
    last_renewal = await approach(rig, [*beside, *crowd], timed=True)
    began, own_cpu, daemon_cpu = time.monotonic(), time.process_time(), _cpu_seconds(rig.daemon.pid)
    requests, throttled = len(rig.stripe.requests), rig.stripe.throttled
    asked = rig.stand_ins.lightning.wallet(OPERATOR).requests
    asked_before = asked.total()
    await rig.move_to(last_renewal)
    await rig.until_paid(crowd)
    seconds = time.monotonic() - began
    own_cpu, daemon_cpu = time.process_time() - own_cpu, _cpu_seconds(rig.daemon.pid) - daemon_cpu
    await rig.settle()
    made = Counter((method, endpoint_of(path)) for method, path in rig.stripe.requests[requests:])
    least_seconds = max(
        made.total() / STRIPE_REQUESTS_PER_SECOND, max(made.values()) / ENDPOINT_REQUESTS_PER_SECOND
    )
    burst = Burst(
        rate=len(crowd) / seconds,
        allowed_rate=len(crowd) / least_seconds,
        requests=made.total() / len(crowd),
        wallet_requests=(asked.total() - asked_before) / len(crowd),
        throttled=rig.stripe.throttled - throttled,
        daemon_cores=daemon_cpu / seconds,
        stand_in_cores=own_cpu / seconds,
    )
    say(f"{len(crowd)} at once beside {len(beside)} silent, in {seconds:.1f} s: {burst}")
    return burst


async def _burst_beside_silent(rig: Rig, crowd: Sequence[Payer], extras: Sequence[Payer]) -> Burst:
    asked = [payer.wallet.pay_requests for payer in extras]
    for payer in extras:
        payer.wallet.behaviour = "silent"
    burst = await _burst(rig, crowd, extras)
    if [payer.wallet.pay_requests - 1 for payer in extras] != asked:
        raise RuntimeError("The silent wallets were not each asked once.")
    # They wake up, and pay in the next day's round of collection.
    await rig.set_limits(live=False)
    for payer in extras:
        payer.wallet.behaviour, payer.wallet.delay_seconds = "ok", 0
    for seconds in (HOUR, DAY + HOUR):
        await rig.move_to(rig.clock.now() + seconds)
        await rig.settle()
    await rig.until_paid(extras)
    return burst


def _payments(rig: Rig) -> int:
    return rig.stand_ins.lightning.wallet(OPERATOR).balance_sats // MONTHLY_SATS


def _note_memory(rig: Rig) -> tuple[int, float]:
    payments, used_mb = _payments(rig), memory_mb(rig.daemon)
    say(f"{payments} wallet payments, {used_mb:.1f} MB")
    return payments, used_mb


def _cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def say(progress: str) -> None:
    print(f"{time.monotonic() - _BEGAN:5.0f} s  {progress}", file=sys.stderr, flush=True)
