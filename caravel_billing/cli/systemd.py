"""Tells systemd how the daemon is doing, as sd_notify(3) describes. Elsewhere it does nothing."""

import os
import socket
from collections.abc import Callable

import anyio
import structlog

log = structlog.get_logger()

MIN_PATIENCE_SECONDS = 3.0  # an idle worker looks at the queue once a second


def notify(state: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(state.encode(), f"\0{address[1:]}" if address.startswith("@") else address)
    except OSError as error:
        log.warning("systemd_not_notified", state=state, reason=str(error))


async def feed_watchdog(is_stalled: Callable[[float], bool]) -> None:
    """Only while the workers make progress, so that systemd restarts a daemon in which they do not."""
    limit_microseconds = os.environ.get("WATCHDOG_USEC", "")
    is_ours = os.environ.get("WATCHDOG_PID") in (None, str(os.getpid()))
    while is_ours and limit_microseconds.isdecimal() and int(limit_microseconds):
        limit_seconds = int(limit_microseconds) / 1_000_000
        if is_stalled(max(limit_seconds / 2, MIN_PATIENCE_SECONDS)):
            log.error("watchdog_not_fed")
        else:
            notify("WATCHDOG=1")
        await anyio.sleep(limit_seconds / 3)
