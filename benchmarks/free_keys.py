"""Keys that have never paid, each asking for costly things without a pause, as a process of their own.

`python -m benchmarks.free_keys API_URL COUNT NWC_URL` prints a line when it is ready, and begins when it
is sent one. Once its input is closed, it prints how often each status came back.
"""

import asyncio
import hashlib
import json
import os
import resource
import sys
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from random import Random
from typing import Any
from urllib.parse import urlsplit

from caravel_billing.sandbox.people import Person


def person(number: int) -> Person:
    return Person(hashlib.sha256(f"free key {number}".encode()).hexdigest())


def allow_many_sockets() -> None:
    """For this process, and for those that it starts."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


class FreeKey:
    """It claims an address of its own, as behind a proxy, so no limit on addresses holds it back."""

    def __init__(self, api_url: str, number: int, nwc_url: str, statuses: Counter[int]) -> None:
        self._api_url, self._nwc_url, self._statuses = api_url, nwc_url, statuses
        self._person, self._random = person(number), Random()
        self._address = f"198.18.{number // 250}.{number % 250 + 1}"
        self._path = f"/tenants/{self._person.pubkey}"

    async def run(self) -> None:
        deeds: list[Callable[[], Awaitable[object]]] = [
            self._order,
            self._flip,
            self._open_pay_page,
            self._download,
            partial(self._ask, "GET", f"{self._path}/stripe/session"),
            partial(self._ask, "GET", f"{self._path}/charges"),
            partial(
                self._ask, "POST", f"{self._path}/cards", {"payment_method": "pm_card_chargeCustomerFail"}
            ),
            partial(self._ask, "POST", f"{self._path}/deposits", {"amount": 500}),
            partial(self._ask, "PUT", self._path, {"nwc_url": self._nwc_url}),
            partial(self._ask, "POST", "/login-links"),
            lambda: self._ask("POST", "/tenants", signer=Person()),
        ]
        while True:
            await self._random.choice(deeds)()

    async def _order(self) -> None:
        if await self._ask(
            "POST", "/relays", {"subdomain": self._random.randbytes(8).hex(), "plan": "basic"}
        ):
            await asyncio.sleep(2)  # for its invoice
            await self._download()

    async def _flip(self) -> None:
        for relay in (await self._ask("GET", f"{self._path}/relays") or [])[-1:]:
            plan = "basic" if relay["plan"] == "free" else "free"
            await self._ask("PUT", f"/relays/{relay['id']}", {"plan": plan})

    async def _open_pay_page(self) -> None:
        if tenant := await self._ask("GET", self._path):
            await self._ask("GET", urlsplit(tenant["pay_url"]).path)

    async def _download(self) -> None:
        for invoice in (await self._ask("GET", f"{self._path}/invoices") or [])[:1]:
            await self._ask("GET", f"/invoices/{invoice['id']}/pdf")

    async def _ask(self, method: str, path: str, body: object = None, signer: Person | None = None) -> Any:
        """The answer's `data`, if it has any. Over a bare socket, which costs the shared cores least."""
        content, api = b"" if body is None else json.dumps(body).encode(), urlsplit(self._api_url)
        token = (signer or self._person).authorization(self._api_url + path, method, content or None)
        head = (
            f"{method} {path} HTTP/1.1\r\nHost: {api.netloc}\r\nAuthorization: {token}\r\n"
            f"X-Forwarded-For: {self._address}\r\nContent-Length: {len(content)}\r\nConnection: close\r\n\r\n"
        )
        reader, writer = await asyncio.open_connection(api.hostname, api.port)
        try:
            writer.write(head.encode() + content)
            answer = await reader.read()
        finally:
            writer.close()
        self._statuses[int(answer.split(maxsplit=2)[1])] += 1
        with suppress(ValueError):
            return json.loads(answer.partition(b"\r\n\r\n")[2]).get("data")
        return None


async def main(api_url: str, count: int, nwc_url: str) -> None:
    statuses: Counter[int] = Counter()
    keys = [FreeKey(api_url, number, nwc_url, statuses) for number in range(count)]
    print("ready", flush=True)
    await asyncio.to_thread(sys.stdin.readline)
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(key.run()) for key in keys]
        await asyncio.to_thread(sys.stdin.read)
        for task in tasks:
            task.cancel()
    print(json.dumps(statuses), flush=True)


if __name__ == "__main__":
    os.nice(5)  # their own work would not be on the operator's machine
    asyncio.run(main(sys.argv[1], int(sys.argv[2]), sys.argv[3]))
