"""Against the released commit: the CPU of a wallet renewal, a command that only reads, and idle memory."""

import json
import os
import sys
from pathlib import Path

import anyio

from benchmarks.figures import Figure, Options
from benchmarks.processes import memory_mb
from benchmarks.rig import open_rig

RELEASED = "9eb035645258b1c554a21c7c741912bb4f0d4072"  # 0.1.0
ROOT = Path(__file__).parents[1]
TENANTS = 200


async def measure(options: Options) -> list[Figure]:
    released, pairs, without_stripe = await check_out_released(options.folder), [], []
    for run in range(options.runs):
        pairs.append([await probe(tree, options, f"{tree.name}{run}") for tree in (released, ROOT)])
        (folder := options.folder / f"advance{run}").mkdir()
        async with open_rig(folder, {"billing.mode": "advance"}) as rig:
            without_stripe.append(memory_mb(rig.daemon))
    figures = []
    for key, name, unit, at_most in (
        ("cpu_ms", "CPU for one wallet renewal", "ms", 0.5),
        ("listing_seconds", "tenants list", "s", 0.5),
        ("idle_mb", "idle memory", "MB", 1),
    ):
        figures += [
            Figure(f"{name}, released", [old[key] for old, _ in pairs], unit),
            Figure(f"{name}, now", [new[key] for _, new in pairs], unit),
            Figure(f"{name}, ratio", [new[key] / old[key] for old, new in pairs], at_most=at_most),
        ]
    return [*figures, Figure("idle memory without Stripe", without_stripe, "MB", at_most=110)]


async def check_out_released(folder: Path) -> Path:
    (tree := folder / "released").mkdir()
    archive = await anyio.run_process(["git", "archive", RELEASED], cwd=ROOT)
    await anyio.run_process(["tar", "x"], input=archive.stdout, cwd=tree)
    return tree


async def probe(tree: Path, options: Options, name: str) -> dict[str, float]:
    (folder := options.folder / name).mkdir()
    command = [sys.executable, ROOT / "benchmarks/cost_probe.py", folder, str(options.count(TENANTS))]
    done = await anyio.run_process(command, cwd=tree, env=os.environ | {"PYTHONPATH": str(tree)}, stderr=None)
    return json.loads(done.stdout)
