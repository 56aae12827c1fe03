"""Runs many histories, or replays one. See docs/guarantees.md."""

import argparse
import gc
import logging
import multiprocessing
import os
import shutil
import sys
import tempfile
import traceback
from collections import Counter
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import anyio
import structlog

from caravel_billing.base.clock import Clock
from caravel_billing.store.opening import open_database
from tests.simulation.history import run_history
from tests.simulation.safeguards import REMOVALS


def run_one(template, without, is_replay, seed):
    story = []
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(dir=template.parent))
        if without:
            REMOVALS[without](stack)
        try:
            return (
                seed,
                None,
                anyio.run(run_history, seed, f"sqlite:///{shutil.copy(template, folder)}", story),
            )
        except Exception as error:
            where = traceback.extract_tb(error.__traceback__)[-1]
            summary = f"{where.name}: {error!r:.200} {where.line:.100}"
            return seed, traceback.format_exc() if is_replay else summary, Counter()
        finally:
            for line in story if is_replay else ():
                print(*line)


async def make_template(path):
    async with open_database(f"sqlite:///{path}", Clock()):
        pass


def main():
    parser = argparse.ArgumentParser(
        prog="scripts/simulate", description="Runs seeded histories under faults."
    )
    parser.add_argument("count", type=int, nargs="?", default=200, help="how many; 1 prints the whole story")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--without", choices=REMOVALS, help="take out a safeguard, to see histories fail")
    args = parser.parse_args()
    is_replay = args.count == 1
    level = logging.INFO if is_replay else logging.CRITICAL
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(level))
    failures, seen = 0, Counter()
    with tempfile.TemporaryDirectory() as folder:
        template = Path(folder) / "template.db"
        anyio.run(make_template, template)
        gc.freeze()  # so that no collection walks the imported code
        gc.set_threshold(50_000)
        run = partial(run_one, template, args.without, is_replay)
        with multiprocessing.get_context("fork").Pool(min(args.jobs, args.count)) as pool:
            for seed, failure, faults in pool.imap(run, range(args.seed, args.seed + args.count)):
                seen += faults
                if failure:
                    failures += 1
                    print(f"seed {seed}: {failure}", flush=True)
            pool.close()
            pool.join()
    print(f"{failures} of {args.count} histories failed. Faults in the rest: {dict(sorted(seen.items()))}")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
