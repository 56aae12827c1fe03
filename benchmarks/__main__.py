"""Runs the benchmarks, and exits 1 if a target is missed."""

import argparse
import importlib
import sys
import tempfile
from pathlib import Path

import anyio

from benchmarks.figures import Options

# Each module has `async def measure(options) -> list[Figure]`. The number is its limit in minutes.
BENCHMARKS = {
    "webhooks": 15,
    "requests": 10,
    "sweep": 15,
    "renewals": 60,
    "scale": 30,
    "reads": 15,
    "costs": 20,
    "crowds": 180,
    "drivers": 20,
    "oversize": 5,
    "gate": 15,
    "limits": 30,
    "console": 15,
}


async def run(name: str, options: Options) -> bool:
    with anyio.fail_after(BENCHMARKS[name] * 60 * max(1, options.runs / 3)):
        figures = await importlib.import_module(f"benchmarks.{name}").measure(options)
    print(f"\n{name}", *(f"  {figure}" for figure in figures), sep="\n", flush=True)
    return not any(figure.is_missed for figure in figures)


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"of {', '.join(BENCHMARKS)}; all by default"
    )
    parser.add_argument("--runs", type=int, default=3, choices=range(1, 10), metavar="N")
    parser.add_argument("--scale", type=float, default=1, help="a share of the stated counts, to try one out")
    args = parser.parse_args()
    if set(args.names) - BENCHMARKS.keys() or not 0 < args.scale <= 1:
        parser.error(f"name some of {', '.join(BENCHMARKS)}, and keep --scale above 0 and at most 1")
    met = []
    for name in args.names or BENCHMARKS:
        with tempfile.TemporaryDirectory(prefix="caravel-benchmark-") as folder:
            options = Options(Path(folder), args.runs, args.scale)
            met.append(anyio.run(run, name, options, backend_options={"use_uvloop": True}))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
