"""The real daemon, or any other program, as a process of its own."""

import os
import re
import subprocess
import sys
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import anyio
import httpx
from anyio.abc import Process

START_SECONDS = 120
STOP_SECONDS = 15


@asynccontextmanager
async def serving(command: Sequence[str | Path], ready_url: str, log: Path) -> AsyncIterator[Process]:
    """Entered once `ready_url` answers at all."""
    with log.open("ab") as output:
        process = await anyio.open_process(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        await _until_it_answers(process, ready_url, log)
        yield process
    finally:
        with anyio.CancelScope(shield=True), suppress(ProcessLookupError):
            process.terminate()
            with anyio.move_on_after(STOP_SECONDS):
                await process.wait()
            process.kill()


def daemon_command(config: Path) -> list[str | Path]:
    return [sys.executable, "-m", "caravel_billing", "--config", config, "run"]


def cpu_seconds(process: Process) -> float:
    user, system = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def memory_mb(process: Process, *, peak: bool = False) -> float:
    """Resident memory, in millions of bytes."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    (kibibytes,) = re.findall(rf"{'VmHWM' if peak else 'VmRSS'}:\s+(\d+)", status)
    return int(kibibytes) * 1024 / 10**6


async def _until_it_answers(process: Process, url: str, log: Path) -> None:
    async with httpx.AsyncClient(trust_env=False) as http:
        with anyio.fail_after(START_SECONDS):
            while process.returncode is None:
                with suppress(httpx.TransportError):
                    await http.get(url)
                    return
                await anyio.sleep(0.1)
    raise RuntimeError(f"It exited with {process.returncode}:\n{await anyio.Path(log).read_text()}")
