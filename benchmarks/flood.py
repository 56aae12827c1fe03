"""A load generator that costs next to nothing, and the bare endpoint that shows how far it can go."""

import re
import selectors
import socket
import statistics
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass

from starlette.types import Receive, Scope, Send

HOST = "127.0.0.1"
CONNECTIONS = 32
SILENCE_SECONDS = 30
_LENGTH = re.compile(rb"content-length: (\d+)", re.IGNORECASE)


@dataclass(frozen=True)
class Flood:
    per_second: float
    p99_ms: float


def flood(port: int, requests: Sequence[bytes]) -> Flood:
    """Each connection sends the next request as soon as its last is answered. Any failure raises."""
    unsent = iter(requests)
    sent_at: dict[socket.socket, float] = {}
    answers = {socket.create_connection((HOST, port)): b"" for _ in range(CONNECTIONS)}
    waits: list[float] = []

    def send_next(connection: socket.socket) -> None:
        if request := next(unsent, None):
            answers[connection], sent_at[connection] = b"", time.perf_counter()
            connection.sendall(request)

    with selectors.DefaultSelector() as selector:
        began = time.perf_counter()
        for connection in answers:
            selector.register(connection, selectors.EVENT_READ, connection)
            send_next(connection)
        while len(waits) < len(requests):
            if not (ready := selector.select(SILENCE_SECONDS)):
                raise TimeoutError(f"No answer came for {SILENCE_SECONDS} seconds.")
            for connection in (key.data for key, _ in ready):
                if not (received := connection.recv(65536)):
                    raise ConnectionError("The server hung up.")
                answers[connection] += received
                if _is_whole(answers[connection]):
                    waits.append(time.perf_counter() - sent_at[connection])
                    send_next(connection)
        seconds = time.perf_counter() - began
    for connection in answers:
        connection.close()
    return Flood(len(waits) / seconds, statistics.quantiles(waits, n=100)[-1] * 1000)


def _is_whole(answer: bytes) -> bool:
    head, gap, body = answer.partition(b"\r\n\r\n")
    if not gap:
        return False
    if head.startswith(b"HTTP/1.1 204"):
        return True
    length = _LENGTH.search(head)
    if not length or not head.startswith(b"HTTP/1.1 200"):
        raise RuntimeError(f"A request was answered with {answer!r}.")
    return len(body) >= int(length[1])


def bare_command(port: int) -> list[str]:
    flags = f"--host {HOST} --port {port} --http httptools --lifespan off --no-access-log --no-proxy-headers"
    return [sys.executable, "-m", "uvicorn", "benchmarks.flood:bare_endpoint", *flags.split()]


async def bare_endpoint(_scope: Scope, receive: Receive, send: Send) -> None:
    """Reads the body, and neither checks nor stores it."""
    while (await receive()).get("more_body"):
        pass
    await send({"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"2")]})
    await send({"type": "http.response.body", "body": b"{}"})
