"""Copies every row between a SQLite file and another database: a backup, or a move to PostgreSQL."""

import importlib
import os
import pkgutil
from pathlib import Path
from tempfile import TemporaryDirectory

from sqlalchemy import Connection, Table, func, insert, select

from caravel_billing import store
from caravel_billing.base.clock import Clock
from caravel_billing.base.errors import Refused, Unavailable
from caravel_billing.store.database import Database
from caravel_billing.store.opening import migrate, open_database
from caravel_billing.store.schema import metadata
from caravel_billing.store.sqlite import SqliteDatabase
from caravel_billing.store.transaction import Tx
from caravel_billing.store.upgrade_backup import flush
from caravel_billing.store.work_records import LISTENING_SINCE, Setting, settings

BATCH_ROWS = 1_000

Counts = dict[str, int]  # rows, by table


def all_tables() -> list[Table]:
    """A table is declared when its module is imported, and a command imports only what it uses."""
    for module in pkgutil.iter_modules(store.__path__, f"{store.__name__}."):
        if module.name.endswith("records"):
            importlib.import_module(module.name)
    return metadata.sorted_tables


async def back_up(db: Database, path: Path) -> Counts:
    """Writes one moment of either engine to a new SQLite file, which gets its name only once it is whole."""
    _refuse_taken(path)
    try:
        with TemporaryDirectory(prefix=".unfinished-backup-", dir=path.parent) as folder:
            draft = Path(folder) / "backup.db"
            counts = await _fill(SqliteDatabase(draft, Clock()), db)
            flush(draft)
            os.link(draft, path)  # unlike a rename, it fails if the name has been taken meanwhile
        flush(path.parent)
    except OSError as error:
        raise Unavailable(f"{path} cannot be written: {error.strerror}. Choose another place.") from None
    return counts


async def copy_to_postgres(db: Database, url: str) -> Counts:
    """All of it or none. Nothing can write to the source meanwhile."""
    if not isinstance(db, SqliteDatabase):
        raise Refused("database.url is not a SQLite file: make one with `db backup`, and copy from that.")
    with db.without_daemon("stop it first, or what it does next would be missing from the copy"):
        async with open_database(url, Clock()) as target:
            return await target.run(
                lambda into: db.run_here(lambda source: _copy_rows(source, into), "write"), "write"
            )


def _refuse_taken(path: Path) -> None:
    for taken in (path, Path(f"{path}-wal")):  # SQLite would apply a stray log to the backup
        if os.path.lexists(taken):
            raise Refused(f"{taken} exists, and a backup never overwrites: choose another name.")


async def _fill(file: SqliteDatabase, db: Database) -> Counts:
    try:
        await file.write(migrate)
        counts = await db.run(
            lambda source: file.run_here(lambda into: _copy_rows(source, into), "write"), "read"
        )
        # A restored backup cannot know which DMs were answered after it was made, so it starts afresh.
        counts[settings.name] -= await file.write(Tx.remove, Setting, settings.c.name == LISTENING_SINCE)
        return counts
    finally:
        await file.close()


def _copy_rows(source: Connection, target: Connection) -> Counts:
    tables = all_tables()
    if used := [table.name for table in tables if _count(target, table)]:
        raise Refused(f"The target already has rows ({', '.join(used)}): copy into a new, empty database.")
    counts = {table.name: _count(source, table) for table in tables}
    for table in tables:
        with source.execute(select(table).execution_options(yield_per=BATCH_ROWS)) as rows:
            for batch in rows.mappings().partitions():
                target.execute(insert(table), [dict(row) for row in batch])
        if (copied := _count(target, table)) != counts[table.name]:
            raise Unavailable(
                f"{table.name} has {counts[table.name]} rows, but its copy {copied}, so nothing was kept: "
                "make sure that nothing else uses the target, and try again."
            )
        _continue_numbering(target, table)
    return counts


def _continue_numbering(target: Connection, table: Table) -> None:
    """SQLite does so by itself."""
    if target.dialect.name == "postgresql" and (key := table.autoincrement_column) is not None:
        sequence = func.pg_get_serial_sequence(table.name, key.name)
        target.execute(select(func.setval(sequence, func.coalesce(func.max(key), 0) + 1, False)))


def _count(connection: Connection, table: Table) -> int:
    return connection.scalar(select(func.count()).select_from(table)) or 0
