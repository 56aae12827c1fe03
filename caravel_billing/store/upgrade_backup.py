"""Copies a SQLite file before it is migrated, so that the older version can be put back."""

import filecmp
import os
import sqlite3
from contextlib import closing
from itertools import count
from pathlib import Path

from caravel_billing.base.errors import Refused
from caravel_billing.store.work_records import LISTENING_SINCE


def back_up_before_migration(path: Path, schema: str) -> Path:
    """Gives the backup. The caller holds the write lock, so nothing changes the file or the draft."""
    draft = Path(f"{path}.unfinished-backup")
    try:
        draft.unlink(missing_ok=True)  # left by a process that was killed
        os.close(os.open(draft, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
        _fill(draft, path)
        flush(draft)
        backup = _name_for(draft, f"{path}.schema-{schema}")
        if not backup.exists():
            draft.rename(backup)
            flush(path.parent)
        return backup
    except (OSError, sqlite3.OperationalError) as error:
        megabytes = 2 * path.stat().st_size // 10**6 + 1
        raise Refused(
            f"{path} was not upgraded, as its backup cannot be written: "
            f"{getattr(error, 'strerror', error)}. Free {megabytes:,} MB in {path.parent}, and start again."
        ) from None
    except sqlite3.DatabaseError as error:
        raise Refused(f"{path} was not upgraded, as it is damaged: {error}. Restore a backup.") from None
    finally:
        if draft.is_file():
            draft.unlink()


def flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _fill(draft: Path, path: Path) -> None:
    with (
        closing(sqlite3.connect(path)) as source,
        closing(sqlite3.connect(draft, isolation_level=None)) as copy,
    ):
        copy.execute("PRAGMA journal_mode=OFF")
        source.backup(copy)
        copy.execute("PRAGMA journal_mode=OFF")  # the copy has inherited WAL, and is to be one file
        if (verdict := copy.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(verdict.splitlines()[-1])
        # Once restored, it cannot know which DMs were answered after it was made.
        copy.execute("DELETE FROM settings WHERE name = ?", [LISTENING_SINCE])


def _name_for(draft: Path, stem: str) -> Path:
    """A free name, or an equal backup's: a migration that fails at each start must not fill the disk."""
    names = (Path(f"{stem}.{number}.backup") for number in count(1))
    return next(
        name
        for name in names
        if not os.path.lexists(name) or (name.is_file() and filecmp.cmp(name, draft, shallow=False))
    )
