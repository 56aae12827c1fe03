"""`python -m benchmarks.stalls FILE -m MODULE ...` runs that module unchanged, and watches its event loop.

From SIGUSR1 on, a timer asks for a turn every millisecond. Each longest wait so far is a line of FILE, in ms.
"""

import asyncio
import runpy
import signal
import sys
import time
from typing import TextIO

BEAT_SECONDS = 0.001


def _beat(output: TextIO, previous: float, longest: float) -> None:
    now = time.perf_counter()
    if now - previous > longest:
        longest = now - previous
        print(longest * 1000, file=output, flush=True)
    asyncio.get_running_loop().call_later(BEAT_SECONDS, _beat, output, now, longest)


def main() -> None:
    _, path, _, module, *arguments = sys.argv
    sys.argv = [module, *arguments]
    with open(path, "w") as output:
        signal.signal(
            signal.SIGUSR1,
            lambda *_: asyncio.get_running_loop().call_soon_threadsafe(_beat, output, time.perf_counter(), 0),
        )
        runpy.run_module(module, run_name="__main__")


if __name__ == "__main__":
    main()
