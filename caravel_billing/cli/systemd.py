"""Tells systemd how the daemon is doing, as sd_notify(3) describes. Elsewhere it does nothing."""

import os
import socket

import anyio
import structlog

log = structlog.get_logger()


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


async def feed_watchdog() -> None:
    """Runs on the event loop, so systemd restarts a daemon whose loop is stuck."""
    limit_microseconds = os.environ.get("WATCHDOG_USEC", "")
    is_ours = os.environ.get("WATCHDOG_PID") in (None, str(os.getpid()))
    while is_ours and limit_microseconds.isdecimal() and int(limit_microseconds):
        notify("WATCHDOG=1")
        await anyio.sleep(int(limit_microseconds) / 1_000_000 / 3)
