"""Hands each activity to standard output or to a command.

This runs outside the event loop, so that a signal interrupts even a write to a pipe that nobody reads.
"""

import os
import select
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

import structlog
from anyio.from_thread import start_blocking_portal

from caravel_billing.base.errors import InvalidInput, Refused, Unavailable
from caravel_billing.cli.bootstrap import clock_for
from caravel_billing.cli.cursor_file import CursorFile
from caravel_billing.config import Config
from caravel_billing.core.tenants import activity
from caravel_billing.store.opening import open_database
from caravel_billing.store.paging import UnknownCursor, serial_cursor
from caravel_billing.store.records import Activity
from caravel_billing.store.transaction import Tx
from caravel_billing.work.worker import back_off_seconds

T = TypeVar("T")
log = structlog.get_logger()

POLL_SECONDS = 0.5
MAX_COMMAND_WAIT_SECONDS = 60
MAX_DATABASE_WAIT_SECONDS = 5
STOP_SECONDS = 5


class Printer:
    def handle(self, line: str) -> None:
        print(line, flush=True)

    def rest(self) -> None:
        """Notices that the reader has gone, even while there is nothing to print."""
        output = select.poll()
        output.register(sys.stdout, 0)
        if output.poll(POLL_SECONDS * 1000):
            raise BrokenPipeError


class Runner:
    def __init__(self, command: str, timeout_seconds: int, config_file: Path) -> None:
        try:
            self._words = shlex.split(command)
        except ValueError as error:
            raise InvalidInput(f"--exec cannot be split into words: {str(error).lower()}.") from None
        if not self._words:
            raise InvalidInput("--exec is empty: name a program, or leave it out.")
        if not shutil.which(self._words[0]):
            raise InvalidInput(f"--exec: {self._words[0]!r} is not found, or is not executable.")
        self._timeout_seconds = timeout_seconds
        # So that a `caravel-billing` that it calls works on the same installation.
        self._environment = {**os.environ, "CARAVEL_CONFIG": str(config_file.absolute())}

    def handle(self, line: str) -> None:
        try:
            code = self._run(line)
        except subprocess.TimeoutExpired:
            raise Unavailable(f"The command was stopped after {self._timeout_seconds} seconds.") from None
        except OSError as error:
            raise Unavailable(f"The command could not be run: {error.strerror}.") from None
        if code:
            how = f"exited with code {code}" if code > 0 else f"was ended by signal {-code}"
            raise Unavailable(f"The command {how}.")

    def rest(self) -> None:
        time.sleep(POLL_SECONDS)

    def _run(self, line: str) -> int:
        with tempfile.TemporaryFile() as given:  # unlike a pipe, it need not be read
            given.write(f"{line}\n".encode())
            given.seek(0)
            process = subprocess.Popen(self._words, stdin=given, env=self._environment, process_group=0)
        try:
            return process.wait(self._timeout_seconds)
        except BaseException:
            _stop(process)
            raise


def _stop(process: "subprocess.Popen[bytes]") -> None:
    """With its children, or a script's work would go on beside its retry."""
    try:
        with suppress(ProcessLookupError, PermissionError, subprocess.TimeoutExpired):
            os.killpg(process.pid, signal.SIGTERM)
            process.wait(STOP_SECONDS)
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)


def parse_start(text: str) -> int | None:
    """None is the end of the feed."""
    try:
        return None if text == "now" else serial_cursor(text)
    except UnknownCursor:
        raise InvalidInput("--after must be an activity's id, or `now`.") from None


@contextmanager
def ending_quietly() -> Iterator[None]:
    stops = (signal.SIGTERM, signal.SIGINT)  # a shell's background job begins with SIGINT ignored
    before = {stop: signal.signal(stop, signal.default_int_handler) for stop in stops}
    try:
        yield
    except (KeyboardInterrupt, BrokenPipeError):
        # Python would try again, as it exits, to write what is left in the buffer.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    finally:
        for stop, handler in before.items():
            signal.signal(stop, handler)


def follow(config: Config, consumer: Printer | Runner, cursor_path: Path | None, start: int | None) -> None:
    """Returns only by an exception. A cursor that holds an id outranks `start`."""
    cursor = CursorFile(cursor_path) if cursor_path else None
    url, clock = config.database.url.get_secret_value(), clock_for(config)
    from_database = partial(_retried, "database_not_read", MAX_DATABASE_WAIT_SECONDS)
    with ExitStack() as stack:
        if cursor:
            stack.enter_context(cursor.held())
            start = start if (kept := cursor.read()) is None else kept
        portal = stack.enter_context(start_blocking_portal())
        db = from_database(
            lambda: stack.enter_context(
                portal.wrap_async_context_manager(open_database(url, clock, read_only=True))
            )
        )
        after = from_database(partial(portal.call, db.read, _checked_place, start))
        if cursor:
            cursor.write(after)
        while True:
            page = from_database(partial(portal.call, db.read, _page_after, after))
            for each in page:
                handle = partial(consumer.handle, activity.feed_line(each))
                _retried("command_failed", MAX_COMMAND_WAIT_SECONDS, handle, activity=each.id)
                after = each.id
                if cursor:
                    cursor.write(after)
            if not page:
                consumer.rest()


def _checked_place(tx: Tx, after: int | None) -> int:
    """Waiting for the feed to get that far would pass over activities in silence."""
    last_id = activity.last_id(tx)
    if after is not None and after > last_id:
        raise Refused(
            f"The place to go on from is {after}, but the feed ends at activity {last_id}. If the database "
            "was restored from a backup, put the id of the backup's last activity in the cursor file."
        )
    return last_id if after is None else after


def _page_after(tx: Tx, after: int) -> list[Activity]:
    return activity.activities_after(tx, _checked_place(tx, after))


def _retried(event: str, max_wait_seconds: int, attempt: Callable[[], T], **about: object) -> T:
    failures = 0
    while True:
        try:
            return attempt()
        except Unavailable as error:
            wait_seconds = min(back_off_seconds(failures), max_wait_seconds)
            log.error(event, **about, reason=str(error), retry_in_seconds=wait_seconds)
        time.sleep(wait_seconds)
        failures += 1
