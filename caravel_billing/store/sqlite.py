"""SQLite: a thread each for writes, reads and long reads, so a transaction costs one hop off the loop."""

import asyncio
import fcntl
import os
import sqlite3
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from random import Random
from typing import ClassVar, TypeVar

import anyio.to_thread
import structlog
from sqlalchemy import Connection, NullPool, create_engine
from sqlalchemy.exc import DBAPIError, IntegrityError

from caravel_billing.base.clock import Clock
from caravel_billing.base.errors import Refused
from caravel_billing.store.database import Database, DatabaseUnavailable, Mode
from caravel_billing.store.transaction import Tx
from caravel_billing.store.upgrade_backup import back_up_before_migration

T = TypeVar("T")
log = structlog.get_logger()

BUSY_TIMEOUT_SECONDS = 10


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
        self._writer = ThreadPoolExecutor(1, "sqlite-writer")
        self._reader = ThreadPoolExecutor(1, "sqlite-reader")
        self._long_reader = ThreadPoolExecutor(1, "sqlite-long-reader")

    async def run(self, transaction: Callable[[Connection], T], mode: Mode) -> T:
        thread = {"read": self._reader, "long_read": self._long_reader}.get(mode, self._writer)
        return await asyncio.wrap_future(thread.submit(self._run, transaction, mode))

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
