"""PostgreSQL: any number of daemons, which wake each other with LISTEN and NOTIFY."""

import secrets
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from random import Random
from typing import Any, TypeVar

import anyio
import asyncpg
import structlog
from sqlalchemy import Connection, text
from sqlalchemy.exc import DBAPIError, IntegrityError
from sqlalchemy.exc import TimeoutError as PoolTimeout
from sqlalchemy.ext.asyncio import create_async_engine
from tenacity import AsyncRetrying, retry_if_exception, stop_after_attempt

from caravel_billing.base.clock import Clock
from caravel_billing.base.errors import Refused
from caravel_billing.store.database import READS, Database, DatabaseUnavailable, Mode
from caravel_billing.store.transaction import Tx

T = TypeVar("T")
log = structlog.get_logger()

CHANNEL = "caravel_billing"
POOL_SIZE = 10
NOTIFY_GAP_SECONDS = 0.02
APPLICATION = "caravel-billing"  # a connection is named this, and then its schema; in 0.1.0, only this
MIN_FROZEN_SECONDS = 5
# The server's own limit misses a client that froze halfway through a statement: it counts as active.
_END_FROZEN = """
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE starts_with(application_name, $1) AND datname = current_database() AND usename = current_user
        AND xact_start IS NOT NULL AND wait_event IN ('ClientRead', 'ClientWrite')
        AND state_change < now() - make_interval(secs => $2)
"""
_OTHER_VERSIONS = text("""
    SELECT DISTINCT coalesce(host(client_addr), 'an unknown address') FROM pg_stat_activity
    WHERE starts_with(application_name, :ours) AND datname = current_database()
        AND application_name <> current_setting('application_name') ORDER BY 1
""")
_FAILURES = (DBAPIError, PoolTimeout, OSError, asyncpg.PostgresError, asyncpg.InterfaceError)


def _is_deadlock(error: BaseException) -> bool:
    return isinstance(error, DBAPIError) and getattr(error.orig, "sqlstate", None) == "40P01"


class PostgresDatabase(Database):
    def __init__(
        self, url: str, clock: Clock, *, lease_seconds: int, schema: str = "", entropy: Random | None = None
    ) -> None:
        super().__init__(clock, entropy)
        self._url = url
        self._name = f"{APPLICATION} schema {schema}"
        # A daemon that freezes inside a transaction must not keep its locks for longer than its leases.
        self._frozen_seconds = max(lease_seconds, MIN_FROZEN_SECONDS)
        self._writes = create_async_engine(
            "postgresql+asyncpg://", async_creator=self._connect, pool_size=POOL_SIZE, max_overflow=0
        )
        self._reads = self._writes.execution_options(isolation_level="REPEATABLE READ")
        self._node = secrets.token_hex(8)
        self._unshared: set[str] = set()

    async def run(self, transaction: Callable[[Connection], T], mode: Mode) -> T:
        retrying = AsyncRetrying(
            retry=retry_if_exception(_is_deadlock), stop=stop_after_attempt(5), reraise=True
        )
        try:
            return await retrying(self._run, transaction, mode)
        except IntegrityError:
            raise
        except _FAILURES as error:
            raise DatabaseUnavailable(f"The database failed: {_cause(error)}.") from None

    async def close(self) -> None:
        await self._writes.dispose()

    @contextmanager
    def migrating(self, tx: Tx, schema: str) -> Iterator[None]:
        _refuse_other_versions(tx)
        yield
        _refuse_other_versions(tx)  # one that has started meanwhile has read the old schema

    async def coordinate_daemons(self) -> None:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(self._stay_connected, self._listen_and_notify)
            tasks.start_soon(self._stay_connected, self._end_frozen_transactions)

    async def _stay_connected(self, use: Callable[[Any], Awaitable[None]]) -> None:
        """On a connection outside the pool, all of which may be waiting for a lock."""
        while True:
            try:
                connection = await self._connect()
                try:
                    await use(connection)
                finally:
                    connection.terminate()
            except _FAILURES as error:
                log.warning("database_connection_lost", reason=_cause(error))
                await anyio.sleep(1)

    async def _run(self, transaction: Callable[[Connection], T], mode: Mode) -> T:
        # Cancelling halfway would leave the connection in no state to go back to the pool.
        with anyio.CancelScope(shield=True):
            async with (self._reads if mode in READS else self._writes).begin() as connection:
                if mode == "unsynced":
                    await connection.exec_driver_sql("SET LOCAL synchronous_commit = off")
                result = await connection.run_sync(transaction)
        return result

    async def _connect(self) -> Any:
        settings = {
            "application_name": self._name,
            "idle_in_transaction_session_timeout": f"{self._frozen_seconds}s",
        }
        try:
            return await asyncpg.connect(self._url, timeout=5, command_timeout=120, server_settings=settings)
        except ValueError:
            raise DatabaseUnavailable("database.url is not a PostgreSQL URL that can be used.") from None

    async def _listen_and_notify(self, connection: Any) -> None:
        # NOTIFY inside a transaction would make all commits queue for one lock, so it is sent afterwards.
        await connection.add_listener(CHANNEL, self._notified)
        while not connection.is_closed():
            more = self.next_signal(CHANNEL)
            while self._unshared:
                message = f"{self._node} {self._unshared.pop()}"
                await connection.execute("SELECT pg_notify($1, $2)", CHANNEL, message)
                await anyio.sleep(NOTIFY_GAP_SECONDS)
            with anyio.move_on_after(1):
                await more.wait()

    async def _end_frozen_transactions(self, connection: Any) -> None:
        while True:
            if ended := await connection.fetch(_END_FROZEN, APPLICATION, self._frozen_seconds):
                log.warning("frozen_transactions_ended", count=len(ended))
            await anyio.sleep(self._frozen_seconds / 5)

    def _notified(self, _connection: object, _pid: int, _channel: str, message: str) -> None:
        node, _, topic = message.partition(" ")
        if node != self._node:
            self.signal(topic)

    def _committed(self, signals: Iterable[str]) -> None:
        self._unshared.update(signals)
        super()._committed([*signals, CHANNEL] if signals else [])


def _refuse_other_versions(tx: Tx) -> None:
    """A daemon is always connected, as it listens for the others."""
    tx.execute(text("SELECT pg_stat_clear_snapshot()"))
    if addresses := tx.execute(_OTHER_VERSIONS, {"ours": APPLICATION}).scalars().all():
        raise Refused(
            f"A daemon or command is using this database, from {', '.join(addresses)}: it is an older "
            "version, so stop it before this one changes the schema."
        )


def _cause(error: BaseException) -> str:
    # SQLAlchemy's own message would add the statement and its values.
    cause = getattr(error, "orig", None) or error
    return (str(cause).splitlines() or [type(cause).__name__])[0].rpartition(">: ")[2]
