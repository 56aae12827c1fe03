"""A file that holds the id of the last activity that was dealt with."""

import fcntl
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from caravel_billing.base.errors import InvalidInput, Refused, Unavailable

MAX_BYTES = 64


class CursorFile:
    def __init__(self, path: Path) -> None:
        self._path = path

    @contextmanager
    def held(self) -> Iterator[None]:
        """Two followers with one cursor would each act on every activity."""
        with self._explaining_errors():
            lock = os.open(f"{self._path}.lock", os.O_CREAT | os.O_WRONLY, 0o666)
        try:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise Refused(f"Another follower is using {self._path}: give each its own cursor.") from None
            yield
        finally:
            os.close(lock)

    def read(self) -> int | None:
        """None where the file is missing or empty."""
        with self._explaining_errors():
            if not self._path.exists():
                return None
            with self._path.open("rb") as file:
                text = file.read(MAX_BYTES).strip()
        if not re.fullmatch(rb"[0-9]{0,18}", text):
            raise InvalidInput(f"{self._path} is not a cursor: it must hold one activity's id, such as 41.")
        return int(text) if text else None

    def write(self, activity_id: int) -> None:
        """A crash leaves the old id or the new one, never a part of either."""
        draft = Path(f"{self._path}.new")
        with self._explaining_errors():
            with draft.open("w") as file:
                file.write(f"{activity_id}\n")
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise Unavailable(f"The cursor {self._path} cannot be used: {error.strerror}.") from None
