"""The whole sandbox: the stand-ins, the unchanged daemon, and the control routes."""

from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import anyio
from anyio.abc import TaskStatus

from caravel_billing import keys
from caravel_billing.config import Config, parse_config
from caravel_billing.daemon import Daemon
from caravel_billing.gateways.nostr.tasks import background_tasks
from caravel_billing.sandbox import settings
from caravel_billing.sandbox.control import control_app
from caravel_billing.sandbox.directory import Manifest, write_files
from caravel_billing.sandbox.loopback import serving
from caravel_billing.sandbox.people import Person
from caravel_billing.sandbox.stand_ins import StandIns, open_stand_ins
from caravel_billing.sandbox.timeline import Timeline
from caravel_billing.wiring import open_parts

STOP_SECONDS = 8


@dataclass(frozen=True)
class Sandbox:
    manifest: Manifest
    config: Config
    stand_ins: StandIns
    daemon: Daemon | None


@asynccontextmanager
async def open_sandbox(
    directory: Path, overrides: Mapping[str, object] | None = None, *, with_daemon: bool = True
) -> AsyncIterator[Sandbox]:
    """Ready on entry. `directory` is empty or claimed; `overrides` has keys such as `billing.grace`."""
    platform, admin = Person(), Person()
    async with open_stand_ins() as stand_ins, AsyncExitStack() as stack:
        raw = settings.raw_config(
            stand_ins, directory, overrides or {}, platform=platform.pubkey, admin=admin.pubkey
        )
        config = parse_config(raw)
        api_url = settings.api_url(config)
        stand_ins.webhooks.url = f"{api_url}/stripe/webhook"
        stand_ins.lightning.pay_timeout_seconds = config.lightning.pay_timeout

        daemon = None
        if with_daemon:
            daemon = Daemon(await stack.enter_async_context(open_parts(config, stand_ins.clock)))
            await stack.enter_async_context(_running(daemon))
        timeline = Timeline(stand_ins, daemon)
        if timeline.transit:
            await stack.enter_async_context(timeline.transit.watching())
        control_url = await stack.enter_async_context(serving(control_app(stand_ins, timeline)))
        stack.callback(timeline.stop)
        await timeline.advance(0)  # the work that a daemon does at start

        manifest = Manifest(
            api_url=api_url,
            control_url=control_url,
            relay_url=stand_ins.relay_url,
            stripe_url=stand_ins.stripe.base_url,
            stripe_secret_key=stand_ins.stripe_secret_key,
            stripe_webhook_secret=stand_ins.stripe_webhook_secret,
            robot_pubkey=keys.pubkey_of(config.nostr.robot_secret.get_secret_value()),
            platform_secret=platform.secret,
            admin_secret=admin.secret,
        )
        write_files(directory, raw, manifest)
        yield Sandbox(manifest, config, stand_ins, daemon)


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
