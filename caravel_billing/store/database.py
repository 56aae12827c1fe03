"""What both engines offer: run a function in a transaction, and wake those who wait for a commit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from random import Random, SystemRandom
from typing import Concatenate, Literal, ParamSpec, TypeVar

import anyio
from sqlalchemy import Connection

from caravel_billing.base.clock import Clock
from caravel_billing.base.errors import Unavailable
from caravel_billing.store.transaction import Tx

P = ParamSpec("P")
T = TypeVar("T")
Mode = Literal["read", "long_read", "write", "unsynced"]
READS: tuple[Mode, ...] = ("read", "long_read")


class DatabaseUnavailable(Unavailable):
    code = "database-unavailable"


class Database(ABC):
    def __init__(self, clock: Clock, entropy: Random | None = None) -> None:
        self._clock = clock
        self._entropy = entropy or SystemRandom()
        self._next_signal: dict[str, anyio.Event] = {}

    async def read(self, query: Callable[Concatenate[Tx, P], T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """Runs `query` on one consistent view of the database."""
        return await self.run(lambda connection: query(self._begin(connection), *args, **kwargs), "read")

    async def long_read(
        self, query: Callable[Concatenate[Tx, P], T], /, *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """A `read` that may take seconds, and for which no ordinary one waits."""
        return await self.run(lambda connection: query(self._begin(connection), *args, **kwargs), "long_read")

    async def write(self, change: Callable[Concatenate[Tx, P], T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """Returns once all of `change` is on disk. It may be undone and run again, as after a deadlock."""
        return await self._commit(lambda tx: change(tx, *args, **kwargs), "write")

    async def write_unsynced(
        self, change: Callable[Concatenate[Tx, P], T], /, *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """A `write` that reaches the disk with the next one. For leases, whose loss only repeats a pass."""
        return await self._commit(lambda tx: change(tx, *args, **kwargs), "unsynced")

    def next_signal(self, topic: str) -> anyio.Event:
        """Set at the next commit that signals `topic`. Another process's may be missed, so poll as well."""
        if topic not in self._next_signal:
            self._next_signal[topic] = anyio.Event()
        return self._next_signal[topic]

    def signal(self, topic: str) -> None:
        if event := self._next_signal.pop(topic, None):
            event.set()

    @abstractmethod
    async def run(self, transaction: Callable[[Connection], T], mode: Mode) -> T:
        """One transaction on a bare connection. Raises `DatabaseUnavailable`."""

    @abstractmethod
    async def close(self) -> None: ...

    @contextmanager
    def as_daemon(self) -> Iterator[bool]:
        """Held while a daemon runs. Gives True when there can be no other."""
        yield False

    @contextmanager
    def without_daemon(self, cure: str) -> Iterator[bool]:
        """Refuses while a daemon runs, and keeps one from starting. Gives False where that is not known."""
        yield False

    @contextmanager
    def migrating(self, tx: Tx, schema: str) -> Iterator[None]:
        """Stands around a migration from `schema`, inside its transaction. Refuses where that is unsafe."""
        yield

    async def coordinate_daemons(self) -> None:
        """Where there can be several daemons: passes signals between them, and frees a frozen one's locks."""
        return

    async def _commit(self, change: Callable[[Tx], T], mode: Mode) -> T:
        def transaction(connection: Connection) -> tuple[T, Tx]:
            tx = self._begin(connection)
            result = change(tx)
            tx.finish()
            return result, tx

        result, tx = await self.run(transaction, mode)
        self._committed(tx.signals)
        for callback in tx.after_commit:
            callback()
        return result

    def _begin(self, connection: Connection) -> Tx:
        return Tx(connection, self._clock.now_ms(), self._entropy)

    def _committed(self, signals: Iterable[str]) -> None:
        for topic in signals:
            self.signal(topic)
