"""SQLite: a thread each for writes, reads and long reads, so a transaction costs one hop off the loop."""

import asyncio
import fcntl
import os
import sqlite3
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from typing import Any, ClassVar, TypeVar

import anyio.to_thread
import structlog
from sqlalchemy import Connection, NullPool, create_engine
from sqlalchemy.exc import DBAPIError, IntegrityError

from caravel_billing.base.clock import Clock
from caravel_billing.base.errors import Refused
from caravel_billing.store.database import READS, Database, DatabaseUnavailable, Mode
from caravel_billing.store.transaction import Tx
from caravel_billing.store.upgrade_backup import back_up_before_migration

T = TypeVar("T")
log = structlog.get_logger()

BUSY_TIMEOUT_SECONDS = 10
MAX_SHARING = 32  # writes in one commit


@dataclass
class _Write:
    transaction: Callable[[Connection], Any]
    mode: Mode
    outcome: Future[Any] = field(default_factory=Future)


class SqliteDatabase(Database):
    # IMMEDIATE takes the write lock first, so what a transaction has read cannot go stale.
    OPENINGS: ClassVar[Mapping[Mode, Sequence[str]]] = {
        "read": ["BEGIN"],
        "long_read": ["BEGIN"],
        "write": ["PRAGMA synchronous=FULL", "BEGIN IMMEDIATE"],
        "unsynced": ["PRAGMA synchronous=NORMAL", "BEGIN IMMEDIATE"],
    }

    def __init__(self, path: Path, clock: Clock, entropy: Random | None = None) -> None:
        super().__init__(clock, entropy)
        self.path = path.resolve()
        self._engine = create_engine("sqlite://", creator=self._connect, poolclass=NullPool)
        self._connections: dict[int, Connection] = {}  # by thread, so that the writer's cache stays valid
        self._writes: deque[_Write] = deque()
        self._writer = ThreadPoolExecutor(1, "sqlite-writer")
        self._reader = ThreadPoolExecutor(1, "sqlite-reader")
        self._long_reader = ThreadPoolExecutor(1, "sqlite-long-reader")

    async def run(self, transaction: Callable[[Connection], T], mode: Mode) -> T:
        if mode in READS:
            thread = self._reader if mode == "read" else self._long_reader
            return await asyncio.wrap_future(thread.submit(self._run, transaction, mode))
        self._writes.append(write := _Write(transaction, mode))
        self._writer.submit(self._write_waiting)
        result: T = await asyncio.wrap_future(write.outcome)
        return result

    async def close(self) -> None:
        for thread in (self._writer, self._reader, self._long_reader):
            await anyio.to_thread.run_sync(thread.shutdown)
        while self._connections:
            self._connections.popitem()[1].close()

    def run_here(self, transaction: Callable[[Connection], T], mode: Mode) -> T:
        """On the caller's thread, so that it can stay open inside another database's transaction."""
        return self._run(transaction, mode)

    @contextmanager
    def as_daemon(self) -> Iterator[bool]:
        refusal = (
            f"Another daemon is already running on {self.path}. SQLite serves one: "
            "stop the other, or use PostgreSQL to run several."
        )
        with self._locked(fcntl.LOCK_EX, refusal):
            yield True

    @contextmanager
    def without_daemon(self, cure: str) -> Iterator[bool]:
        with self._locked(fcntl.LOCK_SH, f"A daemon is running on {self.path}: {cure}."):
            yield True

    @contextmanager
    def migrating(self, tx: Tx, schema: str) -> Iterator[None]:
        backup = back_up_before_migration(self.path, schema)
        advice = "It is upgraded now. To go back, restore this backup; delete it once all is well."
        log.warning("database_backed_up", backup=str(backup), advice=advice)
        yield

    @contextmanager
    def _locked(self, how: int, refusal: str) -> Iterator[None]:
        with open(f"{self.path}.lock", "a") as lock:
            try:
                fcntl.flock(lock, how | fcntl.LOCK_NB)
            except BlockingIOError:
                raise Refused(refusal) from None
            yield

    def _write_waiting(self) -> None:
        """Writes that came during one commit share the next, as a flush costs more than most of them."""
        waiting = [self._writes.popleft() for _ in range(min(len(self._writes), MAX_SHARING))]
        if writes := [write for write in waiting if write.outcome.set_running_or_notify_cancel()]:
            self._write_together(writes)

    def _write_together(self, writes: list[_Write]) -> None:
        """No one is answered before the commit. If one raises, all are undone and each is run alone."""
        is_under_way = False

        def run_all(connection: Connection) -> list[Any]:
            nonlocal is_under_way
            is_under_way = True
            results = [write.transaction(connection) for write in writes]
            is_under_way = False  # a commit that fails may yet have been made, so it is never repeated
            return results

        try:
            results = self._run(run_all, "write" if any(x.mode == "write" for x in writes) else "unsynced")
        except BaseException as error:
            failure = error
        else:
            for write, result in zip(writes, results, strict=True):
                write.outcome.set_result(result)
            return
        for write in writes:
            if is_under_way and len(writes) > 1:
                self._write_together([write])
            else:
                write.outcome.set_exception(failure)

    def _run(self, transaction: Callable[[Connection], T], mode: Mode) -> T:
        try:
            thread = threading.get_ident()
            if thread not in self._connections:
                self._connections[thread] = self._engine.connect()
            connection = self._connections[thread]
            driver = connection.connection
            try:
                # By the driver itself: SQLAlchemy's own transaction stays open, and costs nothing more.
                for statement in self.OPENINGS[mode]:
                    driver.execute(statement)
                result = transaction(connection)
                driver.commit()
                return result
            except BaseException:
                connection.rollback()  # which also forgets any savepoint
                if driver.is_valid:
                    driver.rollback()
                raise
        except IntegrityError:
            raise
        except (DBAPIError, sqlite3.Error) as error:
            raise DatabaseUnavailable(f"The database failed: {getattr(error, 'orig', error)}.") from None
        except OSError as error:
            raise DatabaseUnavailable(f"The database file cannot be opened: {error.strerror}.") from None

    def _connect(self) -> sqlite3.Connection:
        if not self.path.exists():
            os.close(os.open(self.path, os.O_CREAT | os.O_WRONLY, 0o600))
        connection = sqlite3.connect(
            self.path,
            timeout=BUSY_TIMEOUT_SECONDS,
            isolation_level=None,
            check_same_thread=False,
            cached_statements=1024,
        )
        connection.execute("PRAGMA journal_mode=WAL")
        return connection
