"""The world's side of each gateway: no sockets, no waiting, and a `down` switch on every one."""

from dataclasses import dataclass
from decimal import Decimal
from urllib.parse import urlsplit

import anyio.lowlevel
import stripe

from caravel_billing.base.clock import Clock
from caravel_billing.gateways.lightning import (
    RateUnavailable,
)
from caravel_billing.gateways.messaging import Delivery, MessageNotAccepted
from caravel_billing.sandbox.direct import DirectSqlite
from caravel_billing.sandbox.stripe import InProcessClient
from caravel_billing.store.database import DatabaseUnavailable
from caravel_billing.store.postgres import PostgresDatabase


class VirtualClock(Clock):
    """Stands still until it is moved."""

    def __init__(self, now):
        self._now_ms = now * 1000

    def now_ms(self):
        return self._now_ms

    def advance_to_ms(self, at_ms):
        self._now_ms = max(self._now_ms, at_ms)


_FIRST_ENGINES = {}


def share_compiled_statements(engine):
    """Compiling every statement anew for each test's database would take longer than most tests do."""
    first = _FIRST_ENGINES.setdefault(engine.name, engine)
    engine.dialect, engine._compiled_cache = first.dialect, first._compiled_cache


class WorldSqlite(DirectSqlite):
    down = False
    is_private = False  # no one else opens the file, so its locks can be kept

    def __init__(self, *args):
        super().__init__(*args)
        share_compiled_statements(self._engine)

    def _connect(self):
        connection = super()._connect()
        if self.is_private:
            connection.execute("PRAGMA locking_mode=EXCLUSIVE")
            connection.execute("PRAGMA journal_mode=MEMORY")
        return connection

    async def run(self, transaction, mode):
        if self.down:
            await anyio.lowlevel.checkpoint_if_cancelled()
            raise DatabaseUnavailable("The database is down.")
        return await super().run(transaction, mode)


class WorldPostgres(PostgresDatabase):
    down = False

    async def run(self, transaction, mode):
        if self.down:
            raise DatabaseUnavailable("The database is down.")
        return await super().run(transaction, mode)


class StripeLine(InProcessClient):
    """The connection to Stripe's stand-in.

    `before` and `after` are called with each request's method and path. `before` can make something happen
    first; either can raise `StripeLine.cut()`, to lose the request or only its answer.
    """

    def __init__(self, stand_in):
        super().__init__(stand_in)
        self.down = False
        self.before = self.after = lambda method, path: None

    @staticmethod
    def cut():
        return stripe.APIConnectionError("The connection was cut.")

    async def request_async(self, method, url, headers, post_data=None):
        if self.down:
            raise self.cut()
        request = method.upper(), urlsplit(url).path
        self.before(*request)
        reply = await super().request_async(method, url, headers, post_data)
        self.after(*request)
        return reply


def cheap_bolt11(*, payment_hash, amount_sats, **_):
    """Signing a real one would take longer than a whole pass."""
    return f"lnbc{amount_sats * 10}n1{payment_hash}"


class SettableRate:
    def __init__(self):
        self.down = False
        self.value = Decimal(100_000)

    async def price(self):
        if self.down:
            raise RateUnavailable("No price source answers.")
        return Decimal(self.value)


@dataclass(frozen=True)
class Message:
    recipient: str
    text: str
    sent_at: int


class RecordingMessenger:
    def __init__(self, clock):
        self.down = False
        self.without_inbox = set()
        self.sent = []
        self.sent_by_nip04 = []
        self._clock = clock

    async def send(self, pubkey, text, *, written_at):
        if self.down:
            raise MessageNotAccepted("No nostr relay took the message.")
        if pubkey in self.without_inbox:
            return Delivery.NO_INBOX
        self.sent.append(Message(pubkey, text, self._clock.now()))
        return Delivery.ACCEPTED

    async def send_legacy(self, pubkey, text, *, written_at):
        if self.down:
            raise MessageNotAccepted("No nostr relay took the message.")
        self.sent_by_nip04.append(Message(pubkey, text, self._clock.now()))
