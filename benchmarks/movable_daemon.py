"""The unchanged daemon on a clock that can be moved: `python -m benchmarks.movable_daemon CONFIG DIALS`.

At each SIGUSR1 it obeys the JSON file DIALS, and then deletes that to say so.
"""

import json
import signal
import sys
from collections.abc import AsyncIterator
from contextlib import nullcontext
from pathlib import Path

import anyio

from caravel_billing.base.logs import configure_logging
from caravel_billing.cli.bootstrap import run_async
from caravel_billing.cli.process import tune_garbage_collector
from caravel_billing.config import Config
from caravel_billing.config.loading import read_config
from caravel_billing.daemon import Daemon
from caravel_billing.gateways.clients import LIVE_REQUESTS_PER_SECOND
from caravel_billing.gateways.stripe.calls import connect
from caravel_billing.sandbox.clock import OffsetClock
from caravel_billing.wiring import open_services


async def run(config: Config, dials: anyio.Path) -> None:
    clock, key = OffsetClock(), config.stripe.secret_key.get_secret_value()
    async with (
        open_services(config, clock) as services,
        connect(key, config.stripe.api_base, LIVE_REQUESTS_PER_SECOND)
        if key
        else nullcontext() as at_live_pace,
        anyio.create_task_group() as tasks,
    ):
        daemon, provider = Daemon(services), services.stripe_gateway
        as_configured = provider and provider.calls

        async def obey(signals: AsyncIterator[signal.Signals]) -> None:
            async for received in signals:
                if received is signal.SIGTERM:
                    daemon.stop()
                    return
                wanted = json.loads(await dials.read_text())
                clock.advance_ms(wanted["advance_ms"])
                if provider:
                    provider.calls = at_live_pace if wanted["live_pace"] else as_configured
                daemon.worker.wake()
                await dials.unlink()

        with anyio.open_signal_receiver(signal.SIGUSR1, signal.SIGTERM) as signals:
            tasks.start_soon(obey, signals)
            await daemon.run(on_ready=tune_garbage_collector)


if __name__ == "__main__":
    configured = read_config(Path(sys.argv[1]))
    configure_logging("info", secrets=configured.reveal_secrets())
    run_async(run, configured, anyio.Path(sys.argv[2]))
