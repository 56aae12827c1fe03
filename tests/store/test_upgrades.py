"""Upgrading the released database, and getting that wrong."""

import asyncio
import resource
import shutil
import sqlite3
import stat
import subprocess
import sys
from contextlib import asynccontextmanager, closing
from pathlib import Path

import asyncpg
import pytest
import sqlalchemy as sa
from alembic import command
from alembic.config import Config as AlembicConfig

from caravel_billing.base.clock import Clock
from caravel_billing.base.errors import Refused
from caravel_billing.store import opening
from caravel_billing.store.postgres import PostgresDatabase
from caravel_billing.store.sqlite import SqliteDatabase
from tests.operations.upkeep.test_released import RELEASED

UPGRADE = """
import asyncio, pathlib, sys
from caravel_billing.base.clock import Clock
from caravel_billing.cli.exits import exit_on_error
from caravel_billing.store import opening

async def upgrade():
    async with opening.open_database(sys.argv[1], Clock()):
        pass

opening.MIGRATIONS = pathlib.Path(sys.argv[2])
with exit_on_error():
    asyncio.run(upgrade())
"""
# It writes more than SQLite's cache holds, so that a part of it reaches the disk.
WAITING_MIGRATION = """
from alembic import op

revision, down_revision = "9000", {head!r}

def upgrade():
    op.execute("DELETE FROM balances")
    op.execute("INSERT INTO settings VALUES ('ballast', '" + "x" * 5_000_000 + "')")
    print("halfway", flush=True)
    input()
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "data").mkdir()
    return Path(shutil.copy(RELEASED[0], tmp_path / "data/billing.db"))


@pytest.fixture
async def released_url(engine, request, file):
    if engine == "sqlite":
        yield f"sqlite:///{file}"
        return
    server = request.getfixturevalue("postgres_server")
    url = server.url(name := server.create_database())
    await in_transaction(url, lambda connection: fill_as_released(connection, file))
    yield url
    server.drop_database(name)


def fill_as_released(connection, file):
    config = AlembicConfig(attributes={"connection": connection})
    config.set_main_option("script_location", str(opening.MIGRATIONS))
    command.upgrade(config, "0001")
    with sa.create_engine(f"sqlite:///{file}", poolclass=sa.NullPool).connect() as source:
        for table in tables(source):
            if table.name != "alembic_version":
                connection.execute(table.insert(), source.execute(table.select()).mappings().all())


def tables(connection):
    metadata = sa.MetaData()
    metadata.reflect(connection)
    return metadata.sorted_tables


async def in_transaction(url, work):
    is_file = url.startswith("sqlite:///")
    db = (
        SqliteDatabase(Path(url[10:]), Clock())
        if is_file
        else PostgresDatabase(url, Clock(), lease_seconds=60)
    )
    try:
        return await db.run(work, "write")
    finally:
        await db.close()


async def contents(url):
    """Every row, with its columns' names."""

    def read(connection):
        return {
            table.name: sorted(map(repr, connection.execute(table.select()).mappings()))
            for table in tables(connection)
        }

    return await in_transaction(url, read)


async def upgrade(url):
    async with opening.open_database(url, Clock()):
        pass


def backups(file):
    return sorted(each.name for each in file.parent.iterdir() if "backup" in each.name)


@asynccontextmanager
async def halfway_through_an_upgrade(url, tmp_path):
    """A process that has run every migration, and commits once it is sent a line."""
    migrations = shutil.copytree(opening.MIGRATIONS, tmp_path / "migrations")
    head = opening.known_versions()[-1]
    (migrations / "versions/v9000_next.py").write_text(WAITING_MIGRATION.format(head=head))
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    process = await asyncio.create_subprocess_exec(sys.executable, "-c", UPGRADE, url, migrations, **pipes)
    try:
        while (line := await process.stdout.readline()) != b"halfway\n":
            assert line, await process.stderr.read()
        yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.communicate()


async def test_a_migration_that_is_killed_leaves_the_old_database_whole(released_url, engine, file, tmp_path):
    before = await contents(released_url)
    async with halfway_through_an_upgrade(released_url, tmp_path) as process:
        pass
    assert (process.returncode, await contents(released_url)) == (-9, before)
    await upgrade(released_url)
    after = await contents(released_url)
    assert after["alembic_version"] != before["alembic_version"]
    assert len(after["balances"]) == len(before["balances"]) > 0
    assert backups(file) == (["billing.db.schema-0001.1.backup"] if engine == "sqlite" else [])


@pytest.mark.postgres_only
@pytest.mark.parametrize("name", ["caravel-billing", "caravel-billing schema 0001"])  # 0.1.0, and later ones
async def test_postgresql_is_not_migrated_under_an_older_daemon(released_url, name):
    before = await contents(released_url)
    daemon = await asyncpg.connect(released_url, server_settings={"application_name": name})
    with pytest.raises(Refused, match=r"from 127\.0\.0\.1: it is an older version, so stop it"):
        await upgrade(released_url)
    await daemon.execute("SET application_name = 'psql'")  # anyone else may stay
    assert await contents(released_url) == before
    await upgrade(released_url)
    assert await daemon.fetchval("SELECT version_num FROM alembic_version") != "0001"
    await daemon.close()


@pytest.mark.postgres_only
async def test_an_older_daemon_that_starts_meanwhile_undoes_the_migration(released_url, tmp_path):
    before = await contents(released_url)
    async with halfway_through_an_upgrade(released_url, tmp_path) as process:
        daemon = await asyncpg.connect(released_url, server_settings={"application_name": "caravel-billing"})
        _, said = await process.communicate(b"\n")
        await daemon.close()
    assert (b"older version" in said, await contents(released_url)) == (True, before)


async def test_a_file_is_backed_up_first_for_its_owner_alone(file):
    with closing(sqlite3.connect(file, isolation_level=None)) as other:
        other.executescript("PRAGMA journal_mode=WAL; INSERT INTO settings VALUES ('only in the log', '')")
        before = await contents(f"sqlite:///{file}")
        file.with_name("billing.db.unfinished-backup").write_text("left by a kill")
        for _ in range(2):
            await upgrade(f"sqlite:///{file}")
    (backup,) = [file.with_name(name) for name in backups(file)]
    assert (stat.S_IMODE(backup.stat().st_mode), await contents(f"sqlite:///{backup}")) == (0o600, before)


async def test_a_new_file_needs_no_backup(tmp_path):
    await upgrade(f"sqlite:///{tmp_path}/new.db")
    assert backups(tmp_path / "new.db") == []


async def test_an_earlier_backup_is_kept_and_a_damaged_file_gives_none(file):
    await upgrade(f"sqlite:///{file}")
    first = file.with_name("billing.db.schema-0001.1.backup")
    good = first.read_bytes()
    with closing(sqlite3.connect(shutil.copy(first, file), isolation_level=None)) as restored:
        restored.execute("DELETE FROM balances")
        ((page, size),) = restored.execute(
            "SELECT rootpage, page_size FROM sqlite_master, pragma_page_size WHERE name = 'quotes'"
        )
    await upgrade(f"sqlite:///{file}")
    file.write_bytes(good[: (page - 1) * size] + b"\xff" * size + good[page * size :])
    with pytest.raises(Refused, match="was not upgraded, as it is damaged"):
        await upgrade(f"sqlite:///{file}")
    assert (backups(file), first.read_bytes()) == ([first.name, "billing.db.schema-0001.2.backup"], good)


async def test_without_room_for_the_backup_nothing_is_migrated(file):
    before, room = await contents(f"sqlite:///{file}"), file.stat().st_size // 2
    refused = subprocess.run(  # noqa: ASYNC221
        [sys.executable, "-c", UPGRADE, f"sqlite:///{file}", opening.MIGRATIONS],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
        capture_output=True,
        text=True,
    )
    assert refused.returncode == 1
    assert (
        "its backup cannot be written" in refused.stderr and f"Free 1 MB in {file.parent}" in refused.stderr
    )
    assert (backups(file), await contents(f"sqlite:///{file}")) == ([], before)
