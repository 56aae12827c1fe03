"""Runs the worker, its schedules, the HTTP server, the nostr stream and the robot's inbox."""

from collections.abc import Callable
from functools import partial
from itertools import count

import anyio
import structlog

from caravel_billing.base.errors import BillingError, Unavailable
from caravel_billing.core.fair_bill.price_changes import record_prices
from caravel_billing.core.invoices.documents.following import begin_numbering
from caravel_billing.core.modes import mode_of
from caravel_billing.core.notices.delivery import deliver
from caravel_billing.core.notices.digests import send_digest
from caravel_billing.core.notices.questions import receive_messages, start_listening
from caravel_billing.core.notices.templating import Templates
from caravel_billing.core.passes.runner import run_pass
from caravel_billing.core.services import Services
from caravel_billing.core.subscriptions.tax_changes import record_tax_rate
from caravel_billing.core.tenants.activity import ANNOUNCE
from caravel_billing.core.tenants.config_check import check_compatibility, record_currency
from caravel_billing.core.tenants.name_survey import claim_names
from caravel_billing.core.tenants.notify import DIGESTS, NOTICES
from caravel_billing.core.tenants.webhook_progress import WEBHOOKS
from caravel_billing.core.usage.schedules import usage_schedules
from caravel_billing.gateways.nostr.inbox import NostrInbox
from caravel_billing.gateways.nostr.profile import publish_profile
from caravel_billing.gateways.nostr.stream import NostrStream
from caravel_billing.operations.reconciliation import reconcile
from caravel_billing.operations.report.monthly import report_schedule
from caravel_billing.operations.report.recent import REPORT_COPIES, refresh_copy
from caravel_billing.operations.upkeep.heartbeat import heartbeat_schedule, take_stock
from caravel_billing.operations.upkeep.key_rotation import record_key_in_use
from caravel_billing.operations.upkeep.pruning import pruning_schedule
from caravel_billing.stream.inbound import follow_platform
from caravel_billing.stream.outbound import announce
from caravel_billing.stream.webhooks import deliver_webhooks, start_endpoints, watch_feed
from caravel_billing.web.server import serve
from caravel_billing.work import queue, schedules
from caravel_billing.work.schedules import Scheduler
from caravel_billing.work.worker import Handler, Worker, back_off_seconds

log = structlog.get_logger()

CATCH_UP_SECONDS = 10


class Daemon:
    def __init__(self, services: Services) -> None:
        config = services.config
        self.services = services
        self._mode = mode_of(config)
        self._stream = NostrStream(
            config.nostr.robot_secret.get_secret_value(),
            relays=config.stream.relays,
            platform_pubkeys=config.stream.platform_pubkeys,
        )
        self.inbox = NostrInbox(
            config.nostr.robot_secret.get_secret_value(), partial(receive_messages, services)
        )
        self._scheduler = Scheduler(
            services.db,
            services.clock,
            [
                *self._mode.schedules(services),
                *usage_schedules(services),
                heartbeat_schedule(services),
                pruning_schedule(services.db),
                report_schedule(services.db, config),
            ],
        )
        handlers: dict[str, Handler] = {
            queue.TENANT: partial(run_pass, services, self._mode.agenda),
            NOTICES: partial(deliver, services, Templates(config)),
            DIGESTS: partial(send_digest, services),
            ANNOUNCE: partial(announce, services, self._stream),
            WEBHOOKS: partial(deliver_webhooks, services),
            REPORT_COPIES: partial(refresh_copy, services.db, config),
            schedules.KIND: self._scheduler.handle,
            **self._mode.handlers(services),
        }
        self.worker = Worker(services.db, services.clock, handlers, config.database.lease)
        self._stopping = anyio.Event()
        self._may_work = anyio.Event()

    async def start_work(self) -> None:
        """Readies the queue for a caller that drives the worker itself."""
        await self.services.db.read(check_compatibility, self.services.config)
        await self.services.db.write(start_endpoints, self.services.config)
        await self.services.db.write(record_currency, self.services.config)
        await self.services.db.write(record_prices, self.services.config)
        await self.services.db.write(record_tax_rate, self.services.config)
        await self.services.db.write(begin_numbering)
        await self.services.db.write(self._mode.on_start)
        await self.services.db.write(record_key_in_use, self.services.vault)
        await take_stock(self.services)
        await self.services.db.write(self._scheduler.start)

    async def run(self, on_ready: Callable[[], object] | None = None) -> None:
        """Returns after `stop`."""
        db = self.services.db
        await db.read(check_compatibility, self.services.config)
        with db.as_daemon() as is_alone:
            if is_alone:
                await db.write(queue.release_all)
            await db.write(start_endpoints, self.services.config)  # before anything can add to the feed
            await db.write(claim_names, self.services.config)  # before the gate reads them
            await db.write(start_listening)
            try:
                await self._run_tasks(on_ready or (lambda: None))
            except* BillingError as errors:
                raise _first(errors) from None

    def stop(self) -> None:
        self._stopping.set()
        self._may_work.set()
        self.worker.stop()

    async def _run_tasks(self, on_ready: Callable[[], object]) -> None:
        async with anyio.create_task_group() as background:
            background.start_soon(self.services.db.coordinate_daemons)
            background.start_soon(
                partial(follow_platform, self.services, self._stream, on_caught_up=self._may_work.set)
            )
            background.start_soon(self._introduce_robot)
            for url in dict.fromkeys(self.services.config.nostr.messaging_relays):
                background.start_soon(self.inbox.follow, url)
            background.start_soon(watch_feed, self.services)
            async with anyio.create_task_group() as main:
                main.start_soon(
                    partial(
                        serve, self.services, on_ready=on_ready, stopping=self._stopping, worker=self.worker
                    )
                )
                # Acting on relays whose latest changes are still on their way would only have to be undone.
                with anyio.move_on_after(CATCH_UP_SECONDS):
                    await self._may_work.wait()
                await self.start_work()
                await self.worker.run()
            background.cancel_scope.cancel()

    async def _introduce_robot(self) -> None:
        nostr = self.services.config.nostr
        profile = {"name": nostr.name, "about": nostr.about, "picture": nostr.picture}
        for failures in count(3):
            try:
                await publish_profile(
                    nostr.robot_secret.get_secret_value(),
                    profile={name: value for name, value in profile.items() if value},
                    outbox_relays=nostr.outbox_relays,
                    indexer_relays=nostr.indexer_relays,
                    messaging_relays=nostr.messaging_relays,
                )
                return
            except Unavailable as error:
                log.warning("profile_not_published", reason=str(error))
                await anyio.sleep(back_off_seconds(failures))

    async def reconcile(
        self, tenant: str | None = None, dry_run: bool = False, force: bool = False, admin: str = ""
    ) -> dict[str, list[str]]:
        return await reconcile(self.services, self.worker, tenant, dry_run=dry_run, force=force, admin=admin)


def _first(errors: BaseException) -> BaseException:
    return _first(errors.exceptions[0]) if isinstance(errors, BaseExceptionGroup) else errors
