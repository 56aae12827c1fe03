"""Stripe's events, by webhook or from its list. Each is stored once, as a hint, before any work is done."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import anyio
from sqlalchemy import bindparam, select

from caravel_billing import metrics
from caravel_billing.clock import DAY, MINUTE
from caravel_billing.errors import Unavailable
from caravel_billing.gateways.provider import Event
from caravel_billing.gateways.stripe.webhooks import BadWebhook, read_webhook
from caravel_billing.parts import Parts
from caravel_billing.store.records import Hint, hints, tenants
from caravel_billing.store.transaction import Tx
from caravel_billing.tenants import security_log
from caravel_billing.tenants.account import get_tenant
from caravel_billing.tenants.hints import ID_PREFIX
from caravel_billing.work import queue
from caravel_billing.work.schedules import last_slot

SCHEDULE = "stripe_events"
OVERLAP_SECONDS = 10 * MINUTE  # an event can be listed a little after the time that it carries
FIRST_LOOK_BACK_SECONDS = 3 * DAY
# Passes share a core with the listener. In a flood each tenant's pass waits a little, and then takes all
# of that tenant's events at once. A later event never moves a due time back, so no flood starves a pass.
FLOOD_BATCH = 16  # webhooks waiting for one commit
FLOOD_LULL_MS = 100  # a flood is over after so long without such a batch
FLOOD_PRIORITY_MS = 5000
_OWNERS = select(tenants.c.stripe_customer_id, tenants.c.pubkey).where(
    tenants.c.stripe_customer_id.in_(bindparam("customers", expanding=True))
)


@dataclass
class _Batch:
    events: list[Event] = field(default_factory=list)
    done: anyio.Event = field(default_factory=anyio.Event)
    stored: bool = False
    failure: Exception | None = None


class WebhookInbox:
    """Webhooks that arrive during one commit share the next, since a commit costs more than all the rest."""

    def __init__(self, parts: Parts) -> None:
        self._db = parts.db
        self._clock = parts.clock
        self._secrets = [secret.get_secret_value() for secret in parts.config.stripe.webhook_secret]
        self._committing = anyio.Lock()
        self._next: _Batch | None = None
        self._flood_until_ms = 0

    async def receive(self, body: bytes, signature: str) -> None:
        """Returns once the event is on disk, or is known to be none of ours."""
        result = "failed"
        try:
            event = read_webhook(body, signature, self._secrets)
            if event and event.customer_id:
                await self._store(event)
            result = "accepted" if event else "ignored"
        except BadWebhook:
            result = "refused"
            raise
        finally:
            metrics.WEBHOOKS.labels(result).inc()

    async def _store(self, event: Event) -> None:
        batch = self._next
        if batch is None:
            batch = self._next = _Batch([event])
            await self._commit(batch)
        else:
            batch.events.append(event)
            await batch.done.wait()
        if not batch.stored:
            raise batch.failure or Unavailable("The event was not stored.")

    async def _commit(self, batch: _Batch) -> None:
        with anyio.CancelScope(shield=True):  # others are waiting for this
            try:
                async with self._committing:
                    self._next = None
                    await self._db.write(store_events, batch.events, self._wait_ms(batch))
                    batch.stored = True
            except Exception as error:
                batch.failure = error
            finally:
                if self._next is batch:
                    self._next = None
                batch.done.set()

    def _wait_ms(self, batch: _Batch) -> int:
        now_ms = self._clock.now_ms()
        if len(batch.events) >= FLOOD_BATCH:
            self._flood_until_ms = now_ms + FLOOD_LULL_MS
        return FLOOD_PRIORITY_MS if now_ms < self._flood_until_ms else 0


def store_events(tx: Tx, events: Sequence[Event], wait_ms: int = 0) -> int:
    """Gives how many were new. Those about customers that are not ours are dropped."""
    owners = tx.pairs(_OWNERS, {"customers": list({event.customer_id for event in events})})
    told = {
        event.id: Hint(event.id, owners[event.customer_id], event.type, event.object_id, tx.now)
        for event in events
        if event.customer_id in owners
    }
    new = tx.add_all_new([told[event_id] for event_id in sorted(told)])
    queue.mark_due(tx, queue.TENANT, (told[event_id].tenant for event_id in new), tx.now_ms + wait_ms)
    return len(new)


def latest_events(tx: Tx, limit: int) -> list[Hint]:
    of_stripe = ~hints.c.id.startswith(ID_PREFIX, autoescape=True)
    return tx.find(Hint, of_stripe, order=[hints.c.received_at.desc()], limit=limit)


def replay(tx: Tx, event_id: str, admin: str) -> str | None:
    """Makes a stored event wait to be handled again. Gives its tenant, or None if there is no such event."""
    event = None if event_id.startswith(ID_PREFIX) else tx.get(Hint, event_id)
    if event is None:
        return None
    get_tenant(tx, event.tenant, lock=True)
    tx.change(Hint, event_id, handled_at=None)
    queue.mark_tenant_due(tx, event.tenant)
    security_log.record(tx, admin, "replay_event", tenant=event.tenant, event_id=event_id)
    return event.tenant


async def read_missed_events(parts: Parts) -> dict[str, int]:
    """Reads on from the schedule's last finished run."""
    read_at = await parts.db.read(last_slot, SCHEDULE) or parts.clock.now() - FIRST_LOOK_BACK_SECONDS
    missed = 0
    async for page in parts.provider.events(since=read_at - OVERLAP_SECONDS):
        missed += await parts.db.write(store_events, page)
    return {"missed": missed}
