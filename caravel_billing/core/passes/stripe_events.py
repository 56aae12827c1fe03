"""Stripe's events, by webhook or from its list. Each is stored once, as a hint, before any work is done."""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import anyio
from sqlalchemy import bindparam, select

from caravel_billing.base import metrics
from caravel_billing.base.clock import DAY, MINUTE
from caravel_billing.base.errors import Unavailable
from caravel_billing.core.services import Services
from caravel_billing.core.subscriptions.customers import tenants_of
from caravel_billing.core.subscriptions.prices import check_named_prices
from caravel_billing.core.tenants import security_log
from caravel_billing.core.tenants.account import get_tenant
from caravel_billing.core.tenants.hints import CHARGE, ID_PREFIX, ask
from caravel_billing.gateways.stripe.later_reads import ReadRefused
from caravel_billing.gateways.stripe.values import Event
from caravel_billing.gateways.stripe.webhooks import BadWebhook, read_webhook
from caravel_billing.store.query import Query
from caravel_billing.store.records import Hint, hints, tenants
from caravel_billing.store.transaction import Tx, dialect_insert, listed_rows
from caravel_billing.work import queue
from caravel_billing.work.schedules import last_slot
from caravel_billing.work.worker import Job

SCHEDULE = "stripe_events"
UNASSIGNED = "stripe_object"  # the kind of work for an event without a customer; its key is a charge's id
_PRICES = "prices"  # or this
OVERLAP_SECONDS = 10 * MINUTE  # an event can be listed a little after the time that it carries
FIRST_LOOK_BACK_SECONDS = 3 * DAY
GATHER_SECONDS = 0.001
FLOOD_WEBHOOKS = 16  # waiting for their commit at one moment


@dataclass
class _Batch:
    events: list[Event] = field(default_factory=list)
    done: anyio.Event = field(default_factory=anyio.Event)
    stored: bool = False
    failure: Exception | None = None


class WebhookInbox:
    """Webhooks that arrive during one commit share the next, since a commit costs more than all the rest."""

    def __init__(self, services: Services, on_flood: Callable[[], object] = lambda: None) -> None:
        self._db = services.db
        self._on_flood = on_flood
        self._secrets = [secret.get_secret_value() for secret in services.config.stripe.webhook_secret]
        self._committing = anyio.Lock()
        self._next: _Batch | None = None
        self._waiting = 0

    async def receive(self, body: bytes, signature: str) -> None:
        """Returns once the event is on disk, or is known to be none of ours."""
        result = "failed"
        try:
            event = read_webhook(body, signature, self._secrets)
            if event and (event.customer_id or _subject_without_tenant(event)):
                await self._store(event)
            result = "accepted" if event else "ignored"
        except BadWebhook:
            result = "refused"
            raise
        finally:
            metrics.WEBHOOKS.labels(result).inc()

    async def _store(self, event: Event) -> None:
        self._waiting += 1
        if self._waiting >= FLOOD_WEBHOOKS:
            self._on_flood()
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
                is_busy = self._committing.locked()
                async with self._committing:
                    if is_busy:  # those who have just been answered are sending their next
                        await anyio.sleep(GATHER_SECONDS)
                    self._next = None
                    await self._db.write(store_events, batch.events)
                    batch.stored = True
            except Exception as error:
                batch.failure = error
            finally:
                if self._next is batch:
                    self._next = None
                self._waiting -= len(batch.events)
                batch.done.set()


def store_events(tx: Tx, events: Sequence[Event]) -> int:
    """Gives how many were new. Those about customers that are not ours are dropped."""
    # Sorted, so that two batches lock their rows in one order.
    rows = sorted((event.id, event.type, event.object_id, event.customer_id or "") for event in events)
    told = [tenant for (tenant,) in tx.rows(_hint_new(tx.is_postgres), {"events": rows, "now": tx.now})]
    queue.mark_due(tx, queue.TENANT, told)
    if subjects := {each for event in events if (each := _subject_without_tenant(event))}:
        queue.mark_due(tx, UNASSIGNED, sorted(subjects))
    return len(told)


def _subject_without_tenant(event: Event) -> str | None:
    if event.type.startswith(("price.", "product.")):
        return _PRICES
    is_of_a_charge = event.type.startswith(("charge.dispute.", "refund."))
    return event.object_id if is_of_a_charge and not event.customer_id else None


async def look_at_unassigned(services: Services, job: Job) -> None:
    """A dispute names no customer, so its charge is read to find the tenant."""
    if job.lease.key == _PRICES:
        await check_named_prices(services)
        return
    with suppress(ReadRefused):
        charge = await services.stripe.reversals.charge(job.lease.key)
        if charge and charge.customer_id:
            await services.db.write(_assign, charge.customer_id, job.lease.key)


def _assign(tx: Tx, customer_id: str, charge_id: str) -> None:
    if pubkey := tenants_of(tx, [customer_id]).get(customer_id):
        ask(tx, pubkey, CHARGE, charge_id)


@functools.cache
def _hint_new(is_postgres: bool) -> Query:
    """Gives the tenant of each event that was new."""
    event_id, event_type, object_id, customer_id = listed_rows("events", 4, is_postgres)
    owner = select(tenants.c.pubkey).where(tenants.c.stripe_customer_id == customer_id).scalar_subquery()
    now = bindparam("now", type_=hints.c.received_at.type)
    rows = select(event_id, owner, event_type, object_id, now).where(owner.is_not(None))
    statement = dialect_insert(hints, is_postgres).from_select(
        ["id", "tenant", "type", "object_id", "received_at"], rows
    )
    return Query(statement.on_conflict_do_nothing().returning(hints.c.tenant))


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


async def read_missed_events(services: Services) -> dict[str, int]:
    """Reads on from the schedule's last finished run."""
    read_at = await services.db.read(last_slot, SCHEDULE) or services.clock.now() - FIRST_LOOK_BACK_SECONDS
    missed = 0
    async for page in services.stripe.events(since=read_at - OVERLAP_SECONDS):
        missed += await services.db.write(store_events, page)
    return {"missed": missed}
