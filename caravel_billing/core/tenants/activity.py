"""The activity bus: facts stored with the change that they describe, and read from a cursor."""

import json
from collections.abc import AsyncIterator

import anyio
from sqlalchemy import func, select

from caravel_billing.store.database import Database
from caravel_billing.store.paging import Page, read_page
from caravel_billing.store.records import Activity, activities
from caravel_billing.store.transaction import UNNUMBERED, Tx

SIGNAL = "activity"
ANNOUNCE = "announce"  # the kind of work that publishes to the platform
PAGE_SIZE = 500
POLL_SECONDS = 1.0
_FEED_FIELDS = ("id", "tenant", "created_at", "activity_type", "resource_type", "resource_id", "data")


def record(
    tx: Tx,
    tenant: str,
    activity_type: str,
    resource_type: str,
    resource_id: str,
    *,
    at: int | None = None,
    **data: object,
) -> None:
    created_at = tx.now if at is None else at
    heard_at = tx.now if created_at < tx.now else None
    tx.append(
        Activity(UNNUMBERED, tenant, created_at, activity_type, resource_type, resource_id, data, heard_at)
    )
    tx.signals.add(SIGNAL)


def feed_item(activity: Activity) -> dict[str, object]:
    """As the feed, a webhook and `activity follow` give it."""
    return {name: getattr(activity, name) for name in _FEED_FIELDS}


def feed_line(activity: Activity) -> str:
    return json.dumps(feed_item(activity), separators=(",", ":"))


def last_id(tx: Tx) -> int:
    """0 while the feed is empty."""
    return int(tx.scalar(select(func.max(activities.c.id))) or 0)


def activities_after(tx: Tx, after: int) -> list[Activity]:
    return tx.find(Activity, activities.c.id > after, limit=PAGE_SIZE)


def relay_history(tx: Tx, relay_id: str, page: Page) -> list[Activity]:
    """Newest first, by when each happened: the platform may report one late."""
    its_own = (activities.c.resource_type == "relay") & (activities.c.resource_id == relay_id)
    return read_page(tx, Activity, page, its_own, by=activities.c.created_at, descending=True)


async def next_batch(db: Database, after: int) -> list[Activity]:
    """The next few above `after`. It waits until there is one."""
    while True:
        more = db.next_signal(SIGNAL)
        if batch := await db.read(activities_after, after):
            return batch
        with anyio.move_on_after(POLL_SECONDS):
            await more.wait()


class ActivityBus:
    def __init__(self, db: Database) -> None:
        self._db = db

    async def subscribe(self, after: int = 0) -> AsyncIterator[Activity]:
        """Every activity whose id is above `after`, in order, and then each new one as it is committed."""
        while True:
            for activity in await next_batch(self._db, after):
                yield activity
                after = activity.id
