"""Opens a Caravel database, SQLite or PostgreSQL, and reads the columns that its schema calls for."""

import os
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from caravel_billing.base.errors import InvalidInput, NotFound, Unavailable
from caravel_billing.operations.importing.caravel_schema import Tables, queries_for

_COLUMNS = """
    SELECT c.relname, a.attname FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid
    WHERE c.relkind IN ('r', 'p') AND pg_table_is_visible(c.oid) AND a.attnum > 0 AND NOT a.attisdropped
        AND c.relnamespace <> 'pg_catalog'::regnamespace
    ORDER BY c.relname, a.attnum
"""
_NO_URL = "Give Caravel's SQLite file, or a URL such as postgresql://USER@HOST/NAME."
_BY_SQLSTATE = {
    "28P01": "it refused the user or password",
    "28000": "it refused the user or password",
    "3D000": "the server has no database of that name",
    "42501": "that user may not read its tables",
}


async def read_tables(source: Path | str) -> Tables:
    """No error repeats a source that may hold a password."""
    text = str(source)
    return await _from_postgres(text) if re.match(r"postgres(ql)?://", text) else _from_sqlite(_path(text))


def _path(text: str) -> Path:
    """Caravel's own `DATABASE_URL` will do."""
    path = Path(text if os.path.isfile(text) else re.sub(r"^sqlite:(//)?|\?mode=\w+$", "", text))
    if not os.path.isfile(path) and re.search(r":/|@|=", str(path)):
        raise InvalidInput(f"That is no file and no PostgreSQL URL. {_NO_URL}")
    return path


async def _from_postgres(url: str) -> Tables:
    import asyncpg  # loaded only where it is used

    # The driver's own words can quote a piece of a badly escaped password, taken for a port or a name.
    try:
        connection = await asyncpg.connect(url, timeout=10, command_timeout=300)
    except (ValueError, LookupError):
        raise InvalidInput(f"That URL cannot be used: percent-encode its password. {_NO_URL}") from None
    except (OSError, asyncpg.PostgresError, asyncpg.InterfaceError) as error:
        raise _failure(error) from None
    try:
        async with connection.transaction(isolation="repeatable_read", readonly=True):
            columns: dict[str, list[str]] = {}
            for table, column in await connection.fetch(_COLUMNS):
                columns.setdefault(table, []).append(column)
            queries = queries_for(columns, "That PostgreSQL database")
            rows = {name: list(map(dict, await connection.fetch(sql))) for name, sql in queries.items()}
    except (OSError, asyncpg.PostgresError, asyncpg.InterfaceError) as error:
        raise _failure(error) from None
    finally:
        connection.terminate()
    return Tables(columns, rows)


def _failure(error: Exception) -> Unavailable:
    state = getattr(error, "sqlstate", None)
    other = f"it answered with error {state}" if state else "no server answers at that host and port"
    return Unavailable(
        f"Caravel's PostgreSQL database cannot be read: {_BY_SQLSTATE.get(state or '', other)}."
    )


def _from_sqlite(path: Path) -> Tables:
    """From a private copy: even a read-only connection writes beside a file that has a write-ahead log."""
    try:
        with TemporaryDirectory() as folder:
            copy = Path(folder) / "caravel.db"
            _copy_with_logs(path.resolve(), copy)
            with closing(sqlite3.connect(copy)) as connection:
                connection.text_factory = lambda raw: raw.decode(errors="replace")
                connection.row_factory = sqlite3.Row
                columns: dict[str, list[str]] = {}
                for table, column in connection.execute(
                    "SELECT lower(t.name), lower(c.name) FROM sqlite_master t, pragma_table_info(t.name) c "
                    "WHERE t.type IN ('table', 'view')"
                ):
                    columns.setdefault(table, []).append(column)
                queries = queries_for(columns, str(path))
                rows = {name: list(map(dict, connection.execute(sql))) for name, sql in queries.items()}
                return Tables(columns, rows)
    except OSError as error:
        raise NotFound(f"{path} cannot be read: {error.strerror}.") from None
    except sqlite3.Error as error:
        raise InvalidInput(f"{path} is not a Caravel backend's SQLite file: {error}.") from None


def _copy_with_logs(path: Path, copy: Path) -> None:
    def versions() -> dict[str, tuple[int, int]]:
        suffixes = ["", *(each for each in ("-wal", "-journal") if Path(f"{path}{each}").exists())]
        stats = {suffix: Path(f"{path}{suffix}").stat() for suffix in suffixes}
        return {suffix: (stat.st_mtime_ns, stat.st_size) for suffix, stat in stats.items()}

    before = versions()
    for suffix in before:
        shutil.copyfile(f"{path}{suffix}", f"{copy}{suffix}")
    if versions() != before:
        raise Unavailable(f"{path} changed while it was read: stop Caravel, and try again.")
