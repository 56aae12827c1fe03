"""Which hosts may be served. It is kept in memory, so that it is quick and outlasts a database outage."""

from collections.abc import Sequence
from typing import Any

import anyio
import structlog
from sqlalchemy import ColumnElement, Select, bindparam, func, select

from caravel_billing.base.host_names import plain_host, short_name
from caravel_billing.config import Config
from caravel_billing.core.tenants import activity
from caravel_billing.core.tenants.names import own_name
from caravel_billing.store.database import Database, DatabaseUnavailable
from caravel_billing.store.name_records import host_names
from caravel_billing.store.query import Query
from caravel_billing.store.records import activities, relays
from caravel_billing.store.transaction import Tx

log = structlog.get_logger()

POLL_SECONDS = 0.5  # a command in another process sends no signal
HOST_NAME = "host_name"  # the resource type of an activity about a name alone

_Rows = Sequence[Sequence[Any]]


class Gate:
    def __init__(self, config: Config, db: Database) -> None:
        self._domain = config.gate.domain
        self._own_name = own_name(config)
        self._db = db
        self._plans: dict[str, str | None] = {}  # by name; None for a relay that is not served
        self._cursor: int | None = None

    @property
    def is_loaded(self) -> bool:
        return self._cursor is not None

    def plan_served_at(self, host: str) -> str | None:
        return self._plans.get(self._name(host))

    def may_have_certificate(self, host: str) -> bool:
        """Also while suspended: its owner could not read the refusal otherwise, and a stranger could tell."""
        return self._name(host) in self._plans or self._name(host) == self._own_name

    async def catch_up(self) -> None:
        self._cursor, rows = await self._db.read(_changes_after, self._cursor)
        plans: dict[str, str] = {}  # so that a plan's id is held once
        for name, status, plan, awaits_payment in rows:
            if status is None or awaits_payment:
                self._plans.pop(name, None)
            else:
                self._plans[name] = plans.setdefault(plan, plan) if status == "active" else None

    async def follow(self) -> None:
        """Runs until cancelled."""
        is_stale = False
        while True:
            changed = self._db.next_signal(activity.SIGNAL)
            try:
                await self.catch_up()
                is_stale = False
            except DatabaseUnavailable as error:
                if not is_stale:
                    log.warning("gate_is_stale", reason=str(error))
                is_stale = True
            await anyio.sleep(POLL_SECONDS / 10)  # a flood of activities is read in batches
            with anyio.move_on_after(POLL_SECONDS):
                await changed.wait()

    def _name(self, host: str) -> str:
        """A host without a dot is no relay's, though it may spell a subdomain."""
        return short_name(host, self._domain) if "." in plain_host(host) else ""


def _named(column: ColumnElement[str], resource_type: str) -> Select[Any]:
    is_new = activities.c.id > bindparam("cursor")
    return select(column).where(is_new, activities.c.resource_type == resource_type)


def _states(*where: ColumnElement[bool]) -> Query:
    columns = (host_names.c.name, relays.c.status, relays.c.plan, relays.c.awaits_payment)
    return Query(select(*columns).outerjoin(relays, relays.c.id == host_names.c.relay).where(*where))


_LATEST = Query(select(func.coalesce(func.max(activities.c.id), 0)))
_ALL = _states()
_CHANGED = (
    _states(host_names.c.tenant.in_(_named(activities.c.tenant, "relay"))),
    _states(host_names.c.name.in_(_named(activities.c.resource_id, HOST_NAME))),
)


def _changes_after(tx: Tx, cursor: int | None) -> tuple[int, _Rows]:
    ((latest,),) = tx.rows(_LATEST)
    if latest == cursor:
        return latest, []
    if cursor is None or latest < cursor:  # the second after a backup was restored
        return latest, tx.rows(_ALL)
    return latest, [row for query in _CHANGED for row in tx.rows(query, {"cursor": cursor})]
