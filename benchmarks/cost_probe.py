"""What one version costs: `PYTHONPATH=TREE python cost_probe.py FOLDER TENANTS` prints it as JSON.

It runs the daemon and the rig of that tree, so it uses nothing that version 0.1.0 lacks.
"""

import json
import os
import statistics
import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import anyio

from benchmarks.processes import memory_mb
from benchmarks.rig import open_rig

MONTHS = 2  # the first warms the daemon's caches
COMMAND_RUNS = 5


def cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


async def probe(folder: Path, count: int) -> dict[str, float]:
    async with open_rig(folder) as rig:
        idle_mb = memory_mb(rig.daemon)
        crowd = await rig.sign_up(count)
        await rig.move_to(
            (datetime.now(UTC) + timedelta(days=32)).replace(day=11, hour=12, minute=5).timestamp()
        )
        await rig.settle()
        await rig.subscribe(crowd)
        for _ in range(MONTHS):
            moments = [rig.renews_at(payer) for payer in crowd]
            await rig.move_to(min(moments) - 120)  # so that the month's schedules are not counted
            await rig.settle()
            print(f"Renewing under process {rig.daemon.pid}", file=sys.stderr, flush=True)
            began, cpu = time.monotonic(), cpu_seconds(rig.daemon.pid)
            await rig.move_to(max(moments))
            await rig.until_paid(crowd)
            seconds = time.monotonic() - began
            await rig.settle()  # receipts, and the echoes of webhooks
            cpu = cpu_seconds(rig.daemon.pid) - cpu
        rig.check_paid_once(crowd)
        command = [
            sys.executable,
            "-m",
            "caravel_billing",
            "--config",
            folder / "config.toml",
            "tenants",
            "list",
        ]
        listings = []
        for _ in range(COMMAND_RUNS):
            began = time.monotonic()
            await anyio.run_process(command)
            listings.append(time.monotonic() - began)
    return {
        "cpu_ms": 1000 * cpu / count,
        "rate": count / seconds,
        "idle_mb": idle_mb,
        "listing_seconds": statistics.median(listings),
    }


if __name__ == "__main__":
    found = anyio.run(probe, Path(sys.argv[1]), int(sys.argv[2]), backend_options={"use_uvloop": True})
    print(json.dumps(found))
