"""A clock that can be moved on, so that a month of billing takes a moment, and that other processes share."""

from contextlib import suppress
from pathlib import Path

from caravel_billing.base.clock import Clock, add_months

OFFSET_FILE = "sandbox.clock"


class OffsetClock(Clock):
    """Wall time plus an offset. It keeps ticking between moves."""

    def __init__(self, months_back: int = 0) -> None:
        wall = Clock().now()
        self._offset_ms = (add_months(wall, -months_back) - wall) * 1000
        self._file: Path | None = None

    def now_ms(self) -> int:
        return super().now_ms() + self._offset_ms

    def of_wall_time(self, moment: int) -> int:
        return moment + self._offset_ms // 1000

    def advance_ms(self, span_ms: int) -> None:
        self._offset_ms += span_ms
        self._write_offset()

    def advance_to_ms(self, at_ms: int) -> None:
        """A time that has already passed changes nothing."""
        self.advance_ms(max(0, at_ms - self.now_ms()))

    def catch_up(self) -> None:
        """Brings a clock that is behind to wall time."""
        self.advance_ms(max(0, -self._offset_ms))

    def share_in(self, directory: Path) -> None:
        """From now on, keeps the offset in a file there, for a `FollowingClock` to read."""
        self._file = directory / OFFSET_FILE
        self._write_offset()

    def _write_offset(self) -> None:
        if self._file is not None:
            draft = self._file.with_name(f".{OFFSET_FILE}.new")
            draft.write_text(f"{self._offset_ms}\n")
            draft.replace(self._file)


class FollowingClock(Clock):
    """The clock of a sandbox in another process. Its file is read each time, so no move is seen late."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._offset_ms = 0

    def now_ms(self) -> int:
        return super().now_ms() + self._read_offset_ms()

    def of_wall_time(self, moment: int) -> int:
        return moment + self._read_offset_ms() // 1000

    def _read_offset_ms(self) -> int:
        # If the file goes, the last offset holds: billing's time must not run backwards.
        with suppress(OSError, ValueError):
            self._offset_ms = int(self._file.read_bytes())
        return self._offset_ms
