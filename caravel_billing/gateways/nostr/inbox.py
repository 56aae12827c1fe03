"""Reads the NIP-17 DMs that are sent to the robot. Anyone can send one, so all work here has a limit."""

import hmac
import json
import random
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import NoReturn

import anyio
import anyio.to_thread
import structlog

from caravel_billing.base.clock import DAY, HOUR, MINUTE
from caravel_billing.base.errors import BillingError
from caravel_billing.base.keys import parse_secret
from caravel_billing.gateways.messaging import IncomingMessage
from caravel_billing.gateways.nostr.connection import relay_name
from caravel_billing.gateways.nostr.dm import CHAT, GIFT_WRAP
from caravel_billing.gateways.nostr.events import SEAL, Event, Signer, verified_event
from caravel_billing.gateways.nostr.paging import read_since
from caravel_billing.gateways.nostr.socket import Socket, Subscription, open_socket
from caravel_billing.gateways.nostr.tasks import background_tasks

FILE = 15
BACKDATING_SECONDS = 2 * DAY + HOUR  # NIP-59 dates a wrap up to two days before its message
REREAD_EVERY_SECONDS = 3 * MINUTE  # nostr relays drop live events
MAX_WRAP_CHARS = 32_000
MAX_WRAPS = 5_000  # in one reading of what is stored, and waiting to be opened
MAX_REMEMBERED_WRAPS = 50_000
BATCH_WRAPS = 50
FIRST_RETRY_SECONDS = 0.25
MAX_RETRY_SECONDS = 30

log = structlog.get_logger()

Receive = Callable[[Sequence[IncomingMessage]], Awaitable[None]]


class _TooMany(Exception):
    pass


class NostrInbox:
    def __init__(self, robot_secret: str, receive: Receive) -> None:
        """`receive` is given each message at least once, old ones too."""
        self._signer = Signer(robot_secret)
        self._id_key = f"message ids {parse_secret(robot_secret)}".encode()
        self._receive = receive
        self._wanted = {"kinds": [GIFT_WRAP], "#p": [self._signer.pubkey]}
        self._read: dict[str, None] = {}  # the ids of wraps, oldest first

    def has_read(self, wrap_id: str) -> bool:
        return wrap_id in self._read

    async def follow(self, relay_url: str) -> NoReturn:
        relay, delay = relay_name(relay_url), FIRST_RETRY_SECONDS
        while True:
            started = anyio.current_time()
            try:
                async with open_socket(relay_url, self._signer) as socket:
                    while True:
                        await self._listen(socket, relay)
            except BillingError as error:
                log.warning("inbox_interrupted", relay=relay, problem=str(error))
            except Exception as error:  # its words might quote a message
                log.error("inbox_interrupted", relay=relay, problem=type(error).__name__)
            if anyio.current_time() - started > MAX_RETRY_SECONDS:
                delay = FIRST_RETRY_SECONDS
            await anyio.sleep(delay * random.uniform(0.5, 1))
            delay = min(2 * delay, MAX_RETRY_SECONDS)

    def open(self, wrap: Event) -> IncomingMessage | None:
        """None unless it holds a chat message whose author signed the seal."""
        if len(wrap.content) > MAX_WRAP_CHARS:
            return None
        seal = verified_event(_parsed(self._signer.decrypt(wrap)))
        if seal is None or seal.kind != SEAL or seal.pubkey == self._signer.pubkey:
            return None
        match _parsed(self._signer.decrypt(seal)):
            case {"pubkey": seal.pubkey, "kind": kind, "created_at": int(at), "content": str(text)} if (
                kind in (CHAT, FILE)
            ):
                # Not the rumor's own id: its sender chooses that, and guesses at the text can be tried on it.
                said = json.dumps([seal.pubkey, at, text]).encode()
                return IncomingMessage(hmac.digest(self._id_key, said, "sha256").hex(), seal.pubkey, at, text)
        return None

    async def _listen(self, socket: Socket, relay: str) -> None:
        """Reads what is stored, and then live wraps until it is time to read again."""
        waiting: deque[Event] = deque()
        stirred = anyio.Event()

        def on_live(wrap: Event) -> None:
            if len(waiting) < MAX_WRAPS and len(wrap.content) <= MAX_WRAP_CHARS:
                waiting.append(wrap)
                stirred.set()

        async def stir_when_lost(live: Subscription) -> None:
            await live.closed.arrived.wait()
            stirred.set()

        # Some nostr relays refuse nothing, and only hide wraps from whoever has not answered their challenge.
        newest = {**self._wanted, "limit": 1}
        await socket.fetch(newest)
        await socket.answer_challenge()
        async with socket.subscribe(newest, on_live) as live, background_tasks() as tasks:
            tasks.start_soon(stir_when_lost, live)
            await self._read_stored(socket, relay)
            due = anyio.current_time() + REREAD_EVERY_SECONDS
            while waiting or anyio.current_time() < due:
                stirred = anyio.Event()
                if waiting:
                    await self._hand_over([waiting.popleft() for _ in range(min(len(waiting), BATCH_WRAPS))])
                elif live.closed.arrived.is_set():
                    await live.until_lost()
                else:
                    with anyio.move_on_after(due - anyio.current_time()):
                        await stirred.wait()

    async def _read_stored(self, socket: Socket, relay: str) -> None:
        count = 0

        async def take(page: Sequence[Event]) -> None:
            nonlocal count
            for start in range(0, len(page), BATCH_WRAPS):
                await self._hand_over(page[start : start + BATCH_WRAPS])
            if (count := count + len(page)) >= MAX_WRAPS:
                log.warning("inbox_too_full", relay=relay, read=count)
                raise _TooMany

        with suppress(_TooMany):
            await read_since(socket, self._wanted, int(time.time()) - BACKDATING_SECONDS, take, relay=relay)

    async def _hand_over(self, wraps: Sequence[Event]) -> None:
        if not (unread := [wrap for wrap in wraps if wrap.id not in self._read]):
            return
        if messages := await anyio.to_thread.run_sync(lambda: list(filter(None, map(self.open, unread)))):
            await self._receive(messages)
        self._read |= dict.fromkeys(wrap.id for wrap in unread)
        while len(self._read) > MAX_REMEMBERED_WRAPS:
            del self._read[next(iter(self._read))]


def _parsed(text: str | None) -> object:
    try:
        return json.loads(text or "")
    except (ValueError, RecursionError):
        return None
