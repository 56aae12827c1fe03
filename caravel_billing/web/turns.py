"""Lets people's requests in by turns, so that no crowd of them can take the daemon from collection."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext

import anyio

from caravel_billing.base.errors import OverLimit
from caravel_billing.work.worker import Worker

MAX_WAITING = 2_000
AT_ONCE = 4
TURN_SECONDS = 0.05  # a request that takes longer is waiting for someone else, and lets the next one in
GAP_SECONDS = 0.01  # between two requests, for each job that the worker is busy with
LONGEST_GAP_SECONDS = 0.1


class Turns:
    def __init__(self, worker: Worker | None) -> None:
        self._worker = worker
        self._line = asyncio.Lock()
        self._places = asyncio.Semaphore(AT_ONCE)
        self._unpaid_line = asyncio.Lock()  # it feeds the other, one at a time
        self._waiting = {True: 0, False: 0}  # by whether they have paid
        self._let_in_at = 0.0

    @property
    def is_long(self) -> bool:
        return self._waiting[False] > AT_ONCE

    @asynccontextmanager
    async def take(self, *, has_paid: bool = False) -> AsyncIterator[None]:
        """Whoever has paid passes those who have not. Raises `OverLimit` where their line is full."""
        await self._wait(has_paid)
        has_place = True

        def leave_place() -> None:
            nonlocal has_place
            if has_place:
                has_place = False
                self._places.release()

        timer = asyncio.get_running_loop().call_later(TURN_SECONDS, leave_place)
        try:
            yield
        finally:
            timer.cancel()
            leave_place()

    async def until_quiet(self, deadline: float) -> None:
        """For work that takes seconds of the processor. `deadline` is on the event loop's clock."""
        quiet_looks = 0
        while self._worker and quiet_looks < 3 and anyio.current_time() < deadline:
            quiet_looks = 0 if self._worker.working else quiet_looks + 1
            await anyio.sleep(GAP_SECONDS if quiet_looks else LONGEST_GAP_SECONDS)

    async def _wait(self, has_paid: bool) -> None:
        if self._waiting[has_paid] >= MAX_WAITING:
            raise OverLimit("Too many requests are waiting just now. Try again in 10 s.", wait_seconds=10)
        self._waiting[has_paid] += 1
        try:
            async with nullcontext() if has_paid else self._unpaid_line, self._line:
                gap = min(GAP_SECONDS * (self._worker.working if self._worker else 0), LONGEST_GAP_SECONDS)
                if (seconds := self._let_in_at + gap - anyio.current_time()) > 0:
                    await anyio.sleep(seconds)
                await self._places.acquire()
                self._let_in_at = anyio.current_time()
        finally:
            self._waiting[has_paid] -= 1
