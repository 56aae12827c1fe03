"""Runs a module with aiosqlite behind the same store: `python -m benchmarks.on_aiosqlite -m MODULE ...`.

Like the store's own threads, it has one connection for writes and one for reads.
"""

import runpy
import sys

import aiosqlite
import anyio
from sqlalchemy.ext.asyncio import create_async_engine

from caravel_billing.store import opening
from caravel_billing.store.database import READS
from caravel_billing.store.query import Query
from caravel_billing.store.sqlite import SqliteDatabase


class AiosqliteDatabase(SqliteDatabase):
    def __init__(self, *args):
        super().__init__(*args)
        self._engines = [
            create_async_engine(
                "sqlite+aiosqlite:///unused",
                async_creator=lambda: aiosqlite.Connection(self._connect, iter_chunk_size=64),
                isolation_level="AUTOCOMMIT",  # each transaction is opened and ended below
                pool_size=1,
                max_overflow=0,
                pool_reset_on_return=None,
            )
            for _ in range(2)
        ]

    async def run(self, transaction, mode):
        def whole(connection):
            for statement in self.OPENINGS[mode]:
                connection.connection.cursor().execute(statement)
            try:
                result = transaction(connection)
            except BaseException:
                connection.connection.cursor().execute("ROLLBACK")
                raise
            connection.connection.cursor().execute("COMMIT")
            return result

        with anyio.CancelScope(shield=True):
            async with self._engines[mode in READS].connect() as connection:
                return await connection.run_sync(whole)

    async def close(self):
        for engine in self._engines:
            await engine.dispose()


def execute(query, connection, params):
    """A `Query` stays compiled once, and goes through SQLAlchemy's cursor for aiosqlite."""
    cursor = connection.connection.cursor()
    cursor.execute(*query.bound(params))
    return cursor


if __name__ == "__main__":
    opening.SqliteDatabase, Query._execute = AiosqliteDatabase, execute
    del sys.argv[:2]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
