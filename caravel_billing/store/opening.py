"""Opens the configured database and brings its schema up to date."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext
from pathlib import Path

import anyio
from alembic import command
from alembic.config import Config as AlembicConfig
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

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
    head = ScriptDirectory(str(MIGRATIONS)).get_current_head() or ""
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


def _known_version(tx: Tx) -> str | None:
    version = MigrationContext.configure(tx.connection).get_current_revision()
    known = {script.revision for script in ScriptDirectory(str(MIGRATIONS)).walk_revisions()}
    if version is not None and version not in known:
        raise ConfigError(
            [
                f"database.url: its schema ({version}) is newer than this program knows: "
                "upgrade caravel-billing, or restore a backup made by this version"
            ]
        )
    return version


def migrate(tx: Tx) -> None:
    tx.lock("migrate")
    config = AlembicConfig(attributes={"connection": tx.connection})
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    if _known_version(tx) != ScriptDirectory.from_config(config).get_current_head():
        command.upgrade(config, "head")
