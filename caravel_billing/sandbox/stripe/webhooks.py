"""Signed deliveries of the stand-in's events."""

import hashlib
import heapq
import hmac
import time
from collections import deque

import anyio
import httpx

from caravel_billing.sandbox.stripe.stand_in import StripeStandIn

POLL_SECONDS = 0.01
TIMEOUT_SECONDS = 10
CONCURRENT_DELIVERIES = 8
RETRY_GAPS_SECONDS = (0.05, 0.2, 0.5, 1, 2, 4, 8, 15, 30)


def sign(body: bytes, secret: str, at: int | None = None) -> str:
    """The `Stripe-Signature` header. It uses wall time, since the receiver judges it by its own."""
    timestamp = int(time.time()) if at is None else at
    digest = hmac.new(secret.encode(), f"{timestamp}.".encode() + body, hashlib.sha256).hexdigest()
    return f"t={timestamp},v1={digest}"


class WebhookSender:
    """Posts every event to one URL. As with Stripe, deliveries overlap and so may arrive out of order."""

    def __init__(self, stand_in: StripeStandIn, url: str, secret: str) -> None:
        self.url = url
        self.is_paused = False  # new events are then left with the stand-in
        self._stand_in = stand_in
        self._secret = secret
        self._deliver = True
        self._waiting: deque[tuple[bytes, int]] = deque()
        self._retries: list[tuple[float, bytes, int]] = []
        self._couriers = 0

    @property
    def deliver(self) -> bool:
        """While false, events are dropped instead of posted."""
        return self._deliver

    @deliver.setter
    def deliver(self, deliver: bool) -> None:
        # Events already made fall under the old setting, however recently it was polled.
        self._collect()
        self._deliver = deliver

    @property
    def idle(self) -> bool:
        """Nothing awaits its first attempt or is in flight. Later retries do not count."""
        return not (self._stand_in.has_new_events or self._waiting or self._couriers)

    async def run(self) -> None:
        async with (
            httpx.AsyncClient(trust_env=False, timeout=TIMEOUT_SECONDS) as client,
            anyio.create_task_group() as group,
        ):
            while True:
                self._stand_in.run_due()
                self._collect()
                for _ in range(min(len(self._waiting), CONCURRENT_DELIVERIES - self._couriers)):
                    self._couriers += 1
                    group.start_soon(self._drain, client)
                await anyio.sleep(POLL_SECONDS)

    def _collect(self) -> None:
        if self.is_paused:
            return
        due = [(body, 0) for _, body in self._stand_in.take_events()]
        while self._retries and self._retries[0][0] <= time.monotonic():
            due.append(heapq.heappop(self._retries)[1:])
        if self._deliver:
            self._waiting.extend(due)

    async def _drain(self, client: httpx.AsyncClient) -> None:
        try:
            while self._waiting:
                body, failures = self._waiting.popleft()
                if not await self._post(client, body) and failures < len(RETRY_GAPS_SECONDS):
                    retry_at = time.monotonic() + RETRY_GAPS_SECONDS[failures]
                    heapq.heappush(self._retries, (retry_at, body, failures + 1))
        finally:
            self._couriers -= 1

    async def _post(self, client: httpx.AsyncClient, body: bytes) -> bool:
        headers = {"Content-Type": "application/json", "Stripe-Signature": sign(body, self._secret)}
        try:
            return (await client.post(self.url, content=body, headers=headers)).is_success
        except httpx.TransportError:
            return False
