"""Sockets that stay open for a moment, so that a crowd's DMs do not each dial the same nostr relays."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import dataclass, field
from math import inf
from typing import TypeVar

import anyio
import structlog
from anyio.abc import TaskGroup, TaskStatus

from caravel_billing.gateways.nostr.connection import RelayError
from caravel_billing.gateways.nostr.socket import Socket

T = TypeVar("T")

IDLE_SECONDS = 2
MAX_IDLE_PER_RELAY = 3  # some nostr relays allow five sockets, and wallets need theirs

log = structlog.get_logger()


@dataclass(eq=False)
class _Kept:
    url: str
    socket: Socket
    life: anyio.CancelScope = field(default_factory=anyio.CancelScope)


class KeptSockets:
    """Each socket serves one job at a time."""

    def __init__(
        self, tasks: TaskGroup, opening: Callable[[str], AbstractAsyncContextManager[Socket]]
    ) -> None:
        self._tasks = tasks
        self._opening = opening
        self._idle: list[_Kept] = []

    async def use(self, url: str, job: Callable[[Socket], Awaitable[T]]) -> T:
        """If `job` fails on a kept socket, which may be stale or over a limit, it runs on a new one."""
        if idle := self._idle_at(url):
            self._idle.remove(idle[-1])
            with suppress(RelayError):
                return await self._run(idle[-1], job)
        return await self._run(await self._tasks.start(self._hold, url), job)

    def _idle_at(self, url: str) -> list[_Kept]:
        return [kept for kept in self._idle if kept.url == url and not kept.life.cancel_called]

    async def _run(self, kept: _Kept, job: Callable[[Socket], Awaitable[T]]) -> T:
        kept.life.deadline = inf
        kept.socket.renew_budget()
        try:
            result = await job(kept.socket)
        except BaseException:
            kept.life.cancel()
            raise
        if kept.socket.ended.is_set() or len(self._idle_at(kept.url)) >= MAX_IDLE_PER_RELAY:
            kept.life.cancel()
        else:
            kept.life.deadline = anyio.current_time() + IDLE_SECONDS
            self._idle.append(kept)
        return result

    async def _hold(self, url: str, *, task_status: TaskStatus[_Kept]) -> None:
        kept = None
        try:
            async with self._opening(url) as socket:
                kept = _Kept(url, socket)
                kept.life.deadline = anyio.current_time() + IDLE_SECONDS  # in case its caller has left
                with kept.life:
                    task_status.started(kept)
                    await socket.ended.wait()
        except Exception as error:
            if kept is None:
                raise  # to the caller
            log.error("kept_socket_crashed", error=type(error).__name__)
        finally:
            if kept in self._idle:
                self._idle.remove(kept)
