"""The daemon as a process: signals stop it, and systemd hears how it is doing."""

import gc
import signal
from collections.abc import AsyncIterator

import anyio
import structlog

from caravel_billing.cli import systemd
from caravel_billing.cli.bootstrap import clock_for
from caravel_billing.config import Config
from caravel_billing.daemon import Daemon
from caravel_billing.wiring import open_services

log = structlog.get_logger()

YOUNG_OBJECTS = 5000  # between collections; at Python's 700, one meets every request that is in hand


async def run_daemon(config: Config) -> None:
    # Signals are held from here, so one that comes during a migration waits for its end.
    with anyio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
        async with open_services(config, clock_for(config)) as services, anyio.create_task_group() as tasks:
            daemon = Daemon(services)
            tasks.start_soon(_stop_on_signal, daemon, signals)
            tasks.start_soon(systemd.feed_watchdog, daemon.worker.is_stalled)
            await daemon.run(on_ready=_on_ready)
            tasks.cancel_scope.cancel()
    log.info("stopped")


def tune_garbage_collector() -> None:
    # What is loaded by now lives for good, and each full collection would stop the loop to walk all of it.
    gc.collect()
    gc.freeze()
    gc.set_threshold(YOUNG_OBJECTS)


def _on_ready() -> None:
    tune_garbage_collector()
    systemd.notify("READY=1")


async def _stop_on_signal(daemon: Daemon, signals: AsyncIterator[signal.Signals]) -> None:
    received = await anext(signals)
    log.info("stopping", signal=received.name)
    systemd.notify("STOPPING=1")
    daemon.stop()
