"""Moves the sandbox's clock from one due time to the next, letting everything finish at each."""

from contextlib import nullcontext

import anyio
from sqlalchemy import select

from caravel_billing.base.errors import Unavailable
from caravel_billing.daemon import Daemon
from caravel_billing.sandbox.built_in_daemon import BuiltInDaemon
from caravel_billing.sandbox.stand_ins import StandIns
from caravel_billing.store.transaction import Tx
from caravel_billing.store.work_records import work
from caravel_billing.stream.webhooks import resting_behind, wake_endpoints
from caravel_billing.work import queue

POLL_SECONDS = 0.01
BUSY_LIMIT_SECONDS = 300
TRANSIT_LIMIT_SECONDS = 3  # of silence, after which a message counts as lost
LINGER_MS = 1000  # a relay change waits for one quiet second before it is billed

_LEASED = select(work.c.key).where(work.c.lease_until_ms.is_not(None)).limit(1)


class TimeTravel:
    def __init__(self, stand_ins: StandIns, built_in: BuiltInDaemon | None) -> None:
        self.moving = anyio.Lock()
        self._stand_ins = stand_ins
        self._clock = stand_ins.clock
        self._built_in = built_in
        self._stopping = False

    @property
    def _daemon(self) -> Daemon | None:
        return self._built_in.running if self._built_in else None

    async def advance(self, span_ms: int) -> int:
        """Adds exactly that much to the clock's offset, and gives the time once all is quiet."""
        async with self.moving:
            return await self.move(span_ms)

    async def move(self, span_ms: int) -> int:
        """As `advance`, for a caller that holds the `moving` lock."""
        built_in, daemon = self._built_in, self._daemon
        # A fresh subscription also finds an event that was published a moment ago.
        async with (
            built_in.in_flight.watching(daemon.services.config) if built_in and daemon else nullcontext()
        ):
            due_at_ms = await self._settle()
            while span_ms > 0:
                gap_ms = span_ms if due_at_ms is None else max(0, due_at_ms - self._clock.now_ms())
                self._clock.advance_ms(min(gap_ms, span_ms))
                span_ms -= gap_ms
                due_at_ms = await self._settle()
            horizon_ms = self._clock.now_ms() + LINGER_MS
            while due_at_ms is not None and due_at_ms <= horizon_ms:
                await anyio.sleep(max(0, due_at_ms - self._clock.now_ms()) / 1000)
                due_at_ms = await self._settle()
            return self._clock.now()

    def stop(self) -> None:
        """Ends a move that is under way."""
        self._stopping = True

    async def _settle(self) -> int | None:
        """Waits until nothing is due, running or in transit, and says when something is next due."""
        in_flight = self._built_in.in_flight if self._built_in else None
        with anyio.move_on_after(BUSY_LIMIT_SECONDS):
            in_transit, since = 0, anyio.current_time()
            while True:
                count = await in_flight.count(self._daemon) if in_flight and self._daemon else 0
                due_at_ms, was_busy = await self._finish_work()
                if not count and not was_busy:
                    return due_at_ms
                if count != in_transit or was_busy:
                    in_transit, since = count, anyio.current_time()
                elif in_flight and anyio.current_time() - since > TRANSIT_LIMIT_SECONDS:
                    in_flight.write_off()
                else:
                    await anyio.sleep(POLL_SECONDS)
        raise Unavailable(f"The daemon was still busy after {BUSY_LIMIT_SECONDS} seconds: see its log.")

    async def _finish_work(self) -> tuple[int | None, bool]:
        """The next due time, and whether anything had to be waited for."""
        was_busy = False
        if self._daemon:
            self._daemon.worker.wake()
        while True:
            if self._stopping:
                raise Unavailable("The sandbox is stopping.")
            self._stand_ins.run_due()
            stirred = self._daemon.services.db.next_signal(queue.SIGNAL) if self._daemon else anyio.Event()
            if self._is_idle():
                await self._wake_endpoints()
                due_at_ms = await self._next_due_ms()
                is_ahead = due_at_ms is None or due_at_ms > self._clock.now_ms()
                # The read took a moment, in which a webhook or a job may have come and gone.
                if is_ahead and self._is_idle() and not stirred.is_set():
                    return due_at_ms, was_busy
            was_busy = True
            with anyio.move_on_after(POLL_SECONDS):
                await stirred.wait()

    def _is_idle(self) -> bool:
        return self._stand_ins.idle and (self._daemon is None or self._daemon.worker.is_idle)

    async def _wake_endpoints(self) -> None:
        """The daemon does so only a moment after an activity, and until then no delivery is due."""
        if self._daemon is None or not self._daemon.services.config.webhooks:
            return
        db, config = self._daemon.services.db, self._daemon.services.config
        if await db.read(resting_behind, config):
            await db.write_unsynced(wake_endpoints, config)

    async def _next_due_ms(self) -> int | None:
        daemons = await self._daemon.services.db.read(_daemon_due_ms) if self._daemon else None
        moments = (daemons, self._stand_ins.next_due_ms())
        return min((moment for moment in moments if moment is not None), default=None)


def _daemon_due_ms(tx: Tx) -> int | None:
    # Claimed work is running: to jump to the end of its lease would hand it to a second worker.
    return tx.now_ms if tx.scalar(_LEASED) is not None else queue.next_due_ms(tx)
