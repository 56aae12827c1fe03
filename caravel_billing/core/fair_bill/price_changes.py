"""A change of price: recording it, announcing it, and keeping tenants on their own until it applies."""

from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter

from sqlalchemy import select, update

from caravel_billing.base.clock import HOUR, Interval
from caravel_billing.config import Config, Plan
from caravel_billing.core.fair_bill import periods
from caravel_billing.core.fair_bill.price_history import PriceHistory, load_price_history, plan_terms
from caravel_billing.core.fair_bill.service_record import FOREVER, ServiceRecord, load_service_record
from caravel_billing.core.fair_bill.worth import NOTICE_SECONDS, Period, period_at, terms_at, terms_in_force
from caravel_billing.core.tenants.account import Account, load_account
from caravel_billing.core.tenants.notify import notify
from caravel_billing.core.tenants.pass_context import Step
from caravel_billing.store.period_records import PriceVersion, TenantPrice
from caravel_billing.store.records import Tenant, relays, subscriptions, tenants
from caravel_billing.store.transaction import UNNUMBERED, Tx
from caravel_billing.store.work_records import Setting
from caravel_billing.work import queue
from caravel_billing.work.batches import lock_tenants

LEAD_SECONDS = HOUR  # Stripe gets a renewal's prices this long before it


@dataclass(frozen=True)
class PriceChange:
    plan: str
    name: str
    old_amount: int
    new_amount: int
    applies_at: int
    interval: Interval


def own_plan(config: Config, tenant: Tenant, plan_id: str) -> Plan:
    """The plan or add-on, at the price that this tenant pays now for a month or a year."""
    listed = config.products[plan_id].by_the(tenant.interval)
    return listed.model_copy(update=tenant.old_prices[plan_id]) if plan_id in tenant.old_prices else listed


def record_prices(tx: Tx, config: Config) -> None:
    """Stores what the configuration has changed. Each notice is queued at once, so its week starts now."""
    tx.lock("prices")
    if tx.add_new(Setting(periods.SINCE, str(tx.now))):
        tx.add(*_prices_in_subscriptions(tx, config))
    history = load_price_history(tx, config)
    repriced = repriced_plans(tx, config)
    tx.add(*history.unrecorded(tx.now))
    using = set(tenants_with(tx, config, repriced))
    # An own price that was equal to the listed one now differs from it, even on a plan that is not in use.
    with_own_price = {each.tenant for each in tx.find_among(TenantPrice, "plan", repriced)}
    for pubkey in sorted(using | with_own_price):
        lock_tenants(tx, [pubkey])
        tx.change(Tenant, pubkey, reprice_at=tx.now)
        queue.mark_tenant_due(tx, pubkey)
        if pubkey in using:
            notify(tx, pubkey, "price_change", tx.now)


def repriced_plans(tx: Tx, config: Config) -> set[str]:
    """The plans and add-ons whose configured amount is not yet in the history."""
    history = load_price_history(tx, config)
    recorded = (history.plan_versions(plan_id)[-1][1] for plan_id in config.products)
    prices = attrgetter("amount", "yearly_amount")
    return {plan.id for plan in recorded if prices(plan) != prices(config.products[plan.id])}


def tenants_with(tx: Tx, config: Config, plan_ids: set[str]) -> list[str]:
    on_them = select(relays.c.tenant).where(relays.c.plan.in_(plan_ids), relays.c.switched_on)
    found = set(tx.execute(on_them).scalars()) if plan_ids else set()
    if addon_ids := plan_ids & config.addons_by_id.keys():
        chosen = tx.pairs(select(tenants.c.pubkey, tenants.c.addons))
        found |= {pubkey for pubkey, theirs in chosen.items() if addon_ids & set(theirs)}
    return sorted(found)


def coming_changes(
    tx: Tx, config: Config, account: Account, history: PriceHistory | None = None
) -> list[PriceChange]:
    """For each plan and add-on of theirs whose latest price they do not pay yet."""
    if history is None and account.tenant.reprice_at is None:
        return []
    history, record = history or load_price_history(tx, config), load_service_record(tx, account.tenant)
    period, changes = period_at(account, tx.now), []
    interval = period.interval if period else account.tenant.interval
    for plan_id in _plans_of(config, account):
        own = _terms(history, record, account, plan_id, tx.now)
        latest = terms_at(history, record, plan_id, FOREVER, interval)
        if latest and own.amount != latest.amount:
            at = _next_chance(history, record, account, tx.now)
            while _terms(history, record, account, plan_id, at).amount != latest.amount:
                at = _next_chance(history, record, account, at)
            changes.append(PriceChange(plan_id, latest.name, own.amount, latest.amount, at, interval))
    return changes


def free_plans(tx: Tx, config: Config, account: Account) -> set[str]:
    """Those that cost the tenant nothing in this period, or from the renewal that is within the hour."""
    history, record = load_price_history(tx, config), load_service_record(tx, account.tenant)
    return {
        plan_id
        for plan_id in _plans_of(config, account)
        if not own_plan(config, account.tenant, plan_id).amount
        or not _terms(history, record, account, plan_id, tx.now).amount
    }


def set_own_price(tx: Tx, pubkey: str, plan_id: str, amount: int | None, since: int) -> None:
    """Like any price, it applies from a tenant's first period that starts then or later."""
    tx.append(TenantPrice(UNNUMBERED, pubkey, plan_id, amount, max(since, tx.now), tx.now))
    tx.change(Tenant, pubkey, reprice_at=tx.now)
    queue.mark_tenant_due(tx, pubkey)
    notify(tx, pubkey, "price_change", tx.new_id())


def note_new_period(tx: Tx, pubkey: str) -> None:
    """A subscription has begun or ended, which moves the day on which a new price applies."""
    waiting = (tenants.c.pubkey == pubkey) & tenants.c.reprice_at.is_not(None)
    tx.execute(update(tenants).where(waiting).values(reprice_at=tx.now))


def steps(config: Config, account: Account) -> Iterator[Step]:
    if (due_at := account.tenant.reprice_at) is not None:
        yield Step(
            "work out their prices", lambda context: context.write(_reprice, config, context.pubkey), due_at
        )


def _reprice(tx: Tx, config: Config, pubkey: str) -> None:
    account, history = load_account(tx, pubkey), load_price_history(tx, config)
    record, period = load_service_record(tx, account.tenant), period_at(account, tx.now)
    lead = LEAD_SECONDS if period and config.mode.uses_stripe else 0
    plan_ids = {
        *_plans_of(config, account),
        *account.tenant.old_prices,
        *(each.plan for each in record.own_prices),
    }

    def terms_to_bill(plan_id: str) -> Plan:
        # A subscription whose plans become free is ended before its renewal. No new one may fill that gap.
        soon = _terms(history, record, account, plan_id, tx.now + LEAD_SECONDS)
        if config.mode.uses_stripe and not soon.amount:
            return soon
        return _terms(history, record, account, plan_id, tx.now + lead)

    own = map(terms_to_bill, sorted(plan_ids & config.products.keys()))
    old_prices = {
        plan.id: {"amount": plan.amount, "stripe_price_id": plan.stripe_price_id}
        for plan in own
        if plan.amount != config.products[plan.id].by_the(account.tenant.interval).amount
    }
    period = period_at(account, tx.now + lead)
    is_settled = not old_prices and max(_turning_points(history, record)) <= (
        period.priced_from if period else tx.now
    )
    next_at = _next_chance(history, record, account, tx.now + lead) - lead
    tx.change(Tenant, pubkey, old_prices=old_prices, reprice_at=None if is_settled else next_at)
    if lead and old_prices != account.tenant.old_prices:
        # If Stripe gets the price too late for the renewal, the rest of that period's worth is unbilled.
        tx.change(Tenant, pubkey, unbilled_unchecked=True)


def _plans_of(config: Config, account: Account) -> list[str]:
    switched_on = {relay.plan for relay in account.relays if relay.switched_on}
    return sorted({*switched_on, *account.tenant.addons} & config.products.keys())


def _terms(history: PriceHistory, record: ServiceRecord, account: Account, plan_id: str, moment: int) -> Plan:
    period: Period | None = period_at(account, moment)
    if period:
        terms = terms_in_force(history, record, plan_id, period, moment)
    else:
        terms = terms_at(history, record, plan_id, moment, account.tenant.interval)
    assert terms
    return terms


def _next_chance(history: PriceHistory, record: ServiceRecord, account: Account, moment: int) -> int:
    """The next time at which a tenant's price can change: a renewal, or without one the end of a notice."""
    if period := period_at(account, moment):
        return period.end
    return min(
        (at for at in _turning_points(history, record) if at > moment), default=moment + NOTICE_SECONDS
    )


def _turning_points(history: PriceHistory, record: ServiceRecord) -> list[int]:
    announced = [0, *history.changes(), *(each.created_at for each in record.own_prices)]
    return [*(at + NOTICE_SECONDS for at in announced), *(each.since for each in record.own_prices)]


def _prices_in_subscriptions(tx: Tx, config: Config) -> list[PriceVersion]:
    """Version 0.1.0 kept no history. If a price changes with the upgrade, the old one is in a lookup key."""
    live = select(subscriptions.c["items"]).where(subscriptions.c.ended_at.is_(None))
    keys = {
        (item["plan"], item["lookup_key"] or "") for items in tx.execute(live).scalars() for item in items
    }
    versions = []
    for plan in config.products.values():
        amounts = {
            key.rpartition("_")[2]
            for plan_id, key in keys
            if plan_id == plan.id and key.startswith("caravel_")
        }
        if len(amounts) == 1 and (amount := int(amounts.pop())) != plan.amount:
            terms = plan_terms(plan) | {"amount": amount, "stripe_price_id": None}
            versions.append(PriceVersion(UNNUMBERED, "plan", plan.id, 0, terms))
    return versions
