"""An installation with very many tenants who all agree with Stripe, and a real daemon on it."""

import json
import os
import shutil
import sqlite3
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import anyio
from anyio.abc import Process

from benchmarks import processes, seeding
from benchmarks.stripe_lists import StripeLists, model_subscription
from caravel_billing.core.subscriptions.mirror import mirrored
from caravel_billing.gateways.stripe import parsing
from caravel_billing.sandbox import directory, loopback
from caravel_billing.sandbox.assembly import open_sandbox

POLL_SECONDS = 0.005
JOB_SECONDS = 600


@dataclass(frozen=True)
class Running:
    process: Process
    stripe: StripeLists
    database: sqlite3.Connection

    def scalar(self, query: str, *values: object) -> Any:
        return self.database.execute(query, values).fetchall()[0][0]

    async def sweep(self) -> tuple[float, dict[str, int]]:
        """Lets the sweep of the daemon's start go ahead. Gives its seconds and its counts."""
        self.stripe.released.set()
        return await self._time("sweep")

    async def repeat(self, schedule: str, previous_slot: int) -> tuple[float, dict[str, int]]:
        """Makes the daemon run the slot after that one. Gives its seconds and its counts."""
        with self.database:
            self.database.execute("UPDATE runs SET slot = ? WHERE schedule = ?", (previous_slot, schedule))
            self.database.execute(
                "UPDATE work SET due_at_ms = 0 WHERE kind = 'schedule' AND key = ?", [schedule]
            )
        await self._until("SELECT due_at_ms IS NOT 0 FROM work WHERE kind = 'schedule' AND key = ?", schedule)
        return await self._time(schedule)

    async def rest(self, kind: str) -> None:
        """Waits until no work of that kind is due or running."""
        is_busy = "due_at_ms IS NOT NULL OR lease IS NOT NULL"
        await self._until(f"SELECT count(*) = 0 FROM work WHERE kind = ? AND ({is_busy})", kind)

    async def _time(self, schedule: str) -> tuple[float, dict[str, int]]:
        began = time.perf_counter()
        counts = await self._until(
            "SELECT max(counts) FROM runs WHERE schedule = ? AND counts <> '{}'", schedule
        )
        return time.perf_counter() - began, json.loads(counts)

    async def _until(self, query: str, *values: object) -> Any:
        with anyio.fail_after(JOB_SECONDS):
            while not (found := self.scalar(query, *values)):
                if self.process.returncode is not None:
                    raise RuntimeError(f"The daemon exited with {self.process.returncode}.")
                await anyio.sleep(POLL_SECONDS)
        return found


@dataclass(frozen=True)
class Crowd:
    folder: Path
    api_url: str
    pubkeys: Sequence[str]
    subscription_json: str
    stripe: StripeLists

    @asynccontextmanager
    async def daemon(self, launcher: Sequence[str | Path] = ()) -> AsyncIterator[Running]:
        """On a fresh copy of the seeded database. Entered when its first sweep waits for the first page."""
        database = self.folder / directory.DATABASE
        for leftover in self.folder.glob(f"{directory.DATABASE}-*"):
            leftover.unlink()
        with (self.folder / "seeded.db").open("rb") as seeded, database.open("wb") as copy:
            shutil.copyfileobj(seeded, copy)
            copy.flush()
            os.fsync(copy)  # or the daemon's first commits would wait for all of it
        self.stripe.fill(self.subscription_json, self.pubkeys)
        python, *arguments = processes.daemon_command(self.folder / directory.CONFIG)
        command = [python, *launcher, *arguments]
        async with processes.serving(command, f"{self.api_url}/healthz", self.folder / "log") as process:
            with anyio.fail_after(processes.START_SECONDS):
                await self.stripe.asked.wait()
            with closing(sqlite3.connect(database)) as connection:
                yield Running(process, self.stripe, connection)


@asynccontextmanager
async def open_crowd(folder: Path, pubkeys: Sequence[str], **settings: object) -> AsyncIterator[Crowd]:
    await anyio.Path(folder).mkdir()
    lists = StripeLists()
    async with (
        loopback.serving(lists) as lists_url,
        open_sandbox(
            folder, {"stripe.api_base": lists_url, **seeding.METERED, **settings}, with_daemon=False
        ) as sandbox,
    ):
        robot = sandbox.manifest.robot_pubkey
        model = model_subscription(sandbox.stand_ins.stripe, sandbox.config, robot)
        stored = mirrored(
            sandbox.config, seeding.PUBKEY, parsing.subscription(json.loads(model), robot), None
        )
        await seeding.seed(folder / "seeded.db", pubkeys, stored)
        yield Crowd(folder, sandbox.manifest.api_url, pubkeys, model, lists)


def check_counts(job: str, counts: dict[str, int], **expected: int) -> None:
    if "failed" in counts or not expected.items() <= counts.items():
        raise RuntimeError(f"The {job} counted {counts}, where {expected} was expected.")
