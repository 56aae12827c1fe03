"""Recurring revenue: what a month of all that was active at one moment is worth."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from fractions import Fraction

from sqlalchemy import Subquery, func, select, union

from caravel_billing.base.clock import MONTHS_IN
from caravel_billing.base.money import half_up
from caravel_billing.config import Config
from caravel_billing.core.fair_bill.price_history import PriceHistory, load_price_history
from caravel_billing.core.fair_bill.service_record import ServiceRecord, load_service_record
from caravel_billing.core.fair_bill.worth import Period, terms_at, terms_in_force
from caravel_billing.core.tenants.account import get_tenant
from caravel_billing.operations.report.figures import Recurring
from caravel_billing.store.period_records import tenant_prices
from caravel_billing.store.records import Subscription, Tenant, activities, subscriptions, tenants
from caravel_billing.store.transaction import Tx


@dataclass(frozen=True)
class _Terms:
    """What decided one tenant's prices at that moment."""

    tenant: Tenant
    record: ServiceRecord
    period: Period | None
    moment: int

    def is_trial(self, relay_id: str, plan_id: str) -> bool:
        is_covered = relay_id == self.tenant.trial_relay and plan_id in self.tenant.trial_plans
        return is_covered and self.moment < (self.tenant.trial_ends_at or 0)

    def monthly_amount(self, history: PriceHistory, plan_id: str) -> Fraction:
        if self.period:
            plan = terms_in_force(history, self.record, plan_id, self.period, self.moment)
        else:
            plan = terms_at(history, self.record, plan_id, self.moment, "month")
        return Fraction(plan.amount if plan else 0, MONTHS_IN[self.period.interval] if self.period else 1)


def recurring_revenue(tx: Tx, config: Config, before: int) -> list[Recurring]:
    """Most tenants are only counted. Those with a year, a trial or their own price are priced one by one."""
    active = active_before(before)
    s = active.c
    apart = union(
        select(tenant_prices.c.tenant),
        select(subscriptions.c.tenant).where(subscriptions.c.interval == "year"),
        select(tenants.c.pubkey).where(tenants.c.trial_ends_at >= before),
    )
    priced: Counter[tuple[str, str]] = Counter()
    amounts: dict[tuple[str, str], Fraction] = defaultdict(Fraction)
    history, terms = load_price_history(tx, config), None
    for row in tx.execute(select(active).where(s.tenant.in_(apart)).order_by(s.tenant)).all():
        if terms is None or terms.tenant.pubkey != row.tenant:
            terms = _terms_of(tx, row.tenant, before - 1)
        priced[row.kind, row.plan] += 1
        if not terms.is_trial(row.resource_id, row.plan):
            amounts[row.kind, row.plan] += terms.monthly_amount(history, row.plan)

    counts = select(s.kind, s.plan, func.count()).group_by(s.kind, s.plan).order_by(s.kind.desc(), s.plan)
    found = []
    for kind, plan_id, count in tx.connection.execute(counts):
        product = (config.addons_by_id if kind == "addon" else config.plans_by_id).get(plan_id)
        at_listed_price = count - priced[kind, plan_id]
        amount = product.amount * at_listed_price + half_up(amounts[kind, plan_id]) if product else None
        found.append(Recurring(plan=plan_id, kind=kind, active=count, amount=amount))
    return found


def active_before(before: int) -> Subquery:
    """Each relay and add-on that was being served at the last moment before then, with its plan."""
    a = activities.c
    newest_first = func.row_number().over(
        partition_by=(a.tenant, a.resource_type, a.resource_id), order_by=(a.created_at.desc(), a.id.desc())
    )
    plan, status = a.data["plan"].as_string().label("plan"), a.data["status"].as_string().label("status")
    kind = a.resource_type.label("kind")
    states = (
        select(a.tenant, kind, a.resource_id, plan, status, newest_first.label("place"))
        .where(a.resource_type.in_(("relay", "addon")), a.created_at < before)
        .subquery()
    )
    return select(states).where(states.c.place == 1, states.c.status == "active").subquery()


def _terms_of(tx: Tx, pubkey: str, moment: int) -> _Terms:
    tenant = get_tenant(tx, pubkey)
    return _Terms(tenant, load_service_record(tx, tenant), _period_of(tx, tenant, moment), moment)


def _period_of(tx: Tx, tenant: Tenant, moment: int) -> Period | None:
    for each in tx.of_tenant(Subscription, tenant.pubkey):
        if (each.started_at or each.anchor) <= moment and (each.ended_at is None or moment < each.ended_at):
            resumed = Period.resumed_by(each) if moment < each.anchor else None
            return resumed or Period.holding(moment, each.anchor, each.interval)
    anchor = tenant.anchor_at
    return Period.holding(moment, anchor, "month") if anchor is not None and anchor <= moment else None
