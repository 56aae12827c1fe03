"""Opens the configured database and brings its schema up to date."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext
from pathlib import Path

import anyio
from sqlalchemy import inspect, text

from caravel_billing.base.clock import MINUTE, Clock
from caravel_billing.base.errors import ConfigError
from caravel_billing.store.database import Database
from caravel_billing.store.sqlite import SqliteDatabase
from caravel_billing.store.transaction import Tx

MIGRATIONS = Path(__file__).with_name("migrations")


class SchemaBehind(ConfigError):
    """The database is empty, or awaits a migration."""


@asynccontextmanager
async def open_database(
    url: str, clock: Clock, *, lease_seconds: int = MINUTE, read_only: bool = False
) -> AsyncIterator[Database]:
    database: Database
    head = known_versions()[-1]
    if url.startswith("sqlite:///"):
        database = SqliteDatabase(Path(url.removeprefix("sqlite:///")), clock)
    else:
        from caravel_billing.store.postgres import PostgresDatabase  # asyncpg is loaded only where used

        database = PostgresDatabase(url, clock, lease_seconds=lease_seconds, schema=head)
    try:
        await _bring_up_to_date(database, head, read_only)
        yield database
    finally:
        with anyio.CancelScope(shield=True):
            await database.close()


async def _bring_up_to_date(database: Database, head: str, read_only: bool) -> None:
    version = await database.read(_known_version)
    if version == head:
        return
    if read_only:
        raise SchemaBehind(
            ["database.url: its schema is not this version's: check the URL, or start this version's daemon"]
        )
    cure = "it is an older version, so stop it before this one changes the schema"
    with database.without_daemon(cure) if version else nullcontext():
        await database.write(_migrate_safely, database, head)


def _migrate_safely(tx: Tx, database: Database, head: str) -> None:
    """One transaction, so a process that is killed leaves the old schema whole."""
    tx.lock("migrate")
    version = _known_version(tx)  # another process may have been quicker
    with nullcontext() if version is None or version == head else database.migrating(tx, version):
        migrate(tx)


def known_versions() -> list[str]:
    """Oldest first, from the files' names: Alembic is slow to load, so it is left for migrating."""
    return sorted(file.name[1:5] for file in MIGRATIONS.glob("versions/v[0-9]*.py"))


def _known_version(tx: Tx) -> str | None:
    is_empty = not inspect(tx.connection).has_table("alembic_version")
    version: str | None = None if is_empty else tx.scalar(text("SELECT version_num FROM alembic_version"))
    if version is not None and version not in known_versions():
        raise ConfigError(
            [
                f"database.url: its schema ({version}) is newer than this program knows: "
                "upgrade caravel-billing, or restore a backup made by this version"
            ]
        )
    return version


def migrate(tx: Tx) -> None:
    tx.lock("migrate")
    if _known_version(tx) != known_versions()[-1]:
        from alembic import command, config

        settings = config.Config(attributes={"connection": tx.connection})
        settings.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
        command.upgrade(settings, "head")
