"""Puts an admin's request in the security log, by the transaction that first writes for it."""

from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

import anyio
from sqlalchemy import Connection

from caravel_billing.store.database import Database, Mode
from caravel_billing.store.transaction import Tx

P = ParamSpec("P")
T = TypeVar("T")


class LoggedDatabase(Database):
    """The daemon's database, as one request sees it. A write that is refused takes the line back with it."""

    def __init__(self, db: Database, log: Callable[[Tx], None]) -> None:
        super().__init__(db._clock, db._entropy)
        self._db = db
        self._log: Callable[[Tx], None] | None = log

    async def write(self, change: Callable[Concatenate[Tx, P], T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        def logged(tx: Tx) -> T:
            result = change(tx, *args, **kwargs)
            if self._log:
                self._log(tx)
            return result

        result = await self._db.write(logged)
        self._log = None
        return result

    write_unsynced = write

    def next_signal(self, topic: str) -> anyio.Event:
        return self._db.next_signal(topic)

    def signal(self, topic: str) -> None:
        self._db.signal(topic)

    async def run(self, transaction: Callable[[Connection], T], mode: Mode) -> T:
        return await self._db.run(transaction, mode)

    async def close(self) -> None:
        """The daemon's database outlives the request."""
