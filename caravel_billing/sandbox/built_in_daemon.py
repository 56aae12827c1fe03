"""The daemon that runs inside the sandbox's process, which can be stopped and started again."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio
from anyio.abc import TaskGroup, TaskStatus

from caravel_billing.config import Config
from caravel_billing.config.logo import logo_url
from caravel_billing.core.notices.templating import Templates
from caravel_billing.core.tenants.config_check import check_compatibility
from caravel_billing.daemon import Daemon
from caravel_billing.gateways.nostr.tasks import background_tasks
from caravel_billing.sandbox.in_flight import InFlight
from caravel_billing.sandbox.stand_ins import StandIns
from caravel_billing.wiring import open_services

STOP_SECONDS = 8


class BuiltInDaemon:
    """Each run has a task of its own in `tasks`, so any task may start or stop one."""

    def __init__(self, stand_ins: StandIns, tasks: TaskGroup) -> None:
        self.running: Daemon | None = None
        self.in_flight = InFlight(stand_ins)
        self._clock = stand_ins.clock
        self._tasks = tasks
        self._must_stop = anyio.Event()
        self._stopped = anyio.Event()

    async def start(self, config: Config) -> None:
        """Returns once the daemon answers HTTP, or raises what kept it from starting."""
        self._must_stop, self._stopped = anyio.Event(), anyio.Event()
        await self._tasks.start(self._hold, config)

    async def stop(self) -> None:
        """Returns once the daemon's port and database are free."""
        if self.running is not None:
            self._must_stop.set()
            with anyio.CancelScope(shield=True):
                await self._stopped.wait()

    async def check_successor(self, config: Config) -> None:
        """Raises `ConfigError` for what can be known to stop `config` while the present daemon still runs."""
        Templates(config)
        logo_url(config)
        if self.running is not None and self.running.services.config.database.url == config.database.url:
            await self.running.services.db.read(check_compatibility, config)

    async def _hold(self, config: Config, *, task_status: TaskStatus[None]) -> None:
        try:
            async with open_services(config, self._clock) as services:
                daemon = Daemon(services)
                async with _running(daemon), self.in_flight.watching(config):
                    self.in_flight.forget_payments()
                    self.running = daemon
                    task_status.started()
                    await self._must_stop.wait()
        finally:
            self.running = None
            self._stopped.set()


@asynccontextmanager
async def _running(daemon: Daemon) -> AsyncIterator[None]:
    stopped = anyio.Event()

    async def run(*, task_status: TaskStatus[None]) -> None:
        try:
            await daemon.run(on_ready=task_status.started)
        finally:
            stopped.set()

    # HTTP is ready before the worker is. With work already due, the clock waits for the worker too.
    await daemon.start_work()
    async with background_tasks() as tasks:
        await tasks.start(run)
        try:
            yield
        finally:
            daemon.stop()
            with anyio.move_on_after(STOP_SECONDS, shield=True):
                await stopped.wait()
