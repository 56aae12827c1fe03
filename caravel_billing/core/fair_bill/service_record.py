"""The record of service: the spans in which each relay and add-on was on a plan, from its activities."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from sqlalchemy import bindparam, select

from caravel_billing.base.clock import DAY
from caravel_billing.core.tenants.account import load_relays
from caravel_billing.core.tenants.relays import BACKDATING_SECONDS
from caravel_billing.core.tenants.service_history import in_order, stretches
from caravel_billing.store.order_records import Order
from caravel_billing.store.period_records import TenantPrice
from caravel_billing.store.query import Query
from caravel_billing.store.records import Activity, Relay, Tenant, activities
from caravel_billing.store.transaction import Tx

FOREVER = 10_000 * 365 * DAY
IMPORTED = "tenant_imported"

_KIND = activities.c.resource_type
_MATTERS = (_KIND == "relay") | (_KIND == "addon") | (activities.c.activity_type == IMPORTED)
_HISTORY = Query(
    select(activities).where(activities.c.tenant == bindparam("tenant"), _MATTERS).order_by(activities.c.id)
)


@dataclass(frozen=True)
class Span:
    subject: str  # the relay or add-on
    name: str | None  # a relay's subdomain
    plan: str
    status: str  # only `active` time is billed; the rest of it was a trial, prepaid, or only asked for
    since: int
    until: int


@dataclass(frozen=True)
class ServiceRecord:
    spans: Sequence[Span]
    known_since: int  # when this database first knew of the tenant
    own_prices: Sequence[TenantPrice] = ()  # in the order in which they were set

    def has_plan_at(self, plan: str, moment: int) -> bool:
        return any(span.plan == plan and span.since <= moment < span.until for span in self.spans)

    def begun_by(self, moment: int) -> "ServiceRecord":
        """Without what follows a trial or prepaid time that is still running then."""
        return replace(self, spans=[span for span in self.spans if span.since <= moment])

    def unchanged_from(self, moment: int) -> "ServiceRecord":
        """As it would be if what was served then had stayed, and nothing had been added."""
        spans = [replace(span, until=FOREVER) for span in self.spans if span.since <= moment < span.until]
        return replace(self, spans=spans)

    def with_pending_served_from(self, moment: int, addons: Iterable[str]) -> "ServiceRecord":
        """As it would be if the relays that wait for a payment, and those add-ons, began then."""
        waiting = [span for span in self.spans if span.status == "pending" and span.until == FOREVER]
        served = [replace(span, status="active", since=moment) for span in waiting]
        served += [Span(f"addon:{addon}", None, addon, "active", moment, FOREVER) for addon in addons]
        return replace(self, spans=[*self.spans, *served])


def load_service_record(tx: Tx, tenant: Tenant) -> ServiceRecord:
    history = tx.load(Activity, _HISTORY, {"tenant": tenant.pubkey})
    record = service_record(
        tenant, history, tx.of_tenant(Order, tenant.pubkey), load_relays(tx, tenant.pubkey)
    )
    return replace(
        record, own_prices=sorted(tx.of_tenant(TenantPrice, tenant.pubkey), key=lambda each: each.id)
    )


def service_record(
    tenant: Tenant, history: Iterable[Activity], orders: Sequence[Order], relays: Iterable[Relay]
) -> ServiceRecord:
    """`history` is in the order of ids."""
    by_subject, known_since = defaultdict(list), tenant.created_at
    for activity in history:
        if activity.activity_type == IMPORTED:
            known_since = max(known_since, activity.created_at)
        else:
            earliest = (activity.heard_at or tenant.created_at) - BACKDATING_SECONDS
            dated = replace(activity, created_at=max(activity.created_at, earliest))
            by_subject[f"{activity.resource_type}:{activity.resource_id}"].append(dated)
    spans = [span for subject, its in by_subject.items() for span in _spans(subject, its)]
    spans = [span for span in spans if not _was_never_set_up(span, orders)]
    paid_until = {f"relay:{relay.id}": relay.paid_until for relay in relays}
    parts = (_around_free_time(span, tenant, paid_until.get(span.subject)) for span in spans)
    return ServiceRecord([part for its in parts for part in its], known_since)


def _spans(subject: str, history: Sequence[Activity]) -> Iterator[Span]:
    name = in_order(history)[-1].data.get("subdomain")
    for status, stretch in stretches(history, 0, FOREVER):
        if status != "inactive":
            yield Span(subject, name, stretch.plan, status, stretch.since, stretch.until)


def _around_free_time(span: Span, tenant: Tenant, paid_until: int | None) -> Iterator[Span]:
    is_trial = span.subject == f"relay:{tenant.trial_relay}" and span.plan in tenant.trial_plans
    status, ends_at = ("trial", tenant.trial_ends_at) if is_trial else ("prepaid", paid_until)
    if ends_at is None or span.since >= ends_at:
        yield span
        return
    yield replace(span, status=status, until=min(span.until, ends_at))
    if span.until > ends_at:
        yield replace(span, since=ends_at)


def _was_never_set_up(span: Span, orders: Iterable[Order]) -> bool:
    """An order that gets no relay costs nothing, though its relay was `active` while the platform tried."""
    return any(
        order.state in ("failed", "canceled")
        and span.subject == f"relay:{order.relay}"
        and order.created_at <= span.since
        and span.until <= (order.ended_at or 0)
        for order in orders
    )
