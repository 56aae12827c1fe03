"""Counters. A month's reports are rated in the order of their times, each on the terms of its own."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from sqlalchemy import select

from caravel_billing.base.clock import DAY, add_months, month_start
from caravel_billing.config import Config
from caravel_billing.core.tenants.service_history import in_order, stretches
from caravel_billing.core.usage import rating
from caravel_billing.core.usage.corrections import Corrections
from caravel_billing.core.usage.pool_draws import store_rerated
from caravel_billing.core.usage.terms import Terms, histories_of_changed
from caravel_billing.store.records import Activity, activities
from caravel_billing.store.transaction import Tx
from caravel_billing.store.usage_records import Use, seen_reports, uses


@dataclass(frozen=True)
class Count:
    relay: str
    meter: str
    tenant: str
    at: int
    value: int
    plan: str  # the relay's when the report arrived


def add_counts(tx: Tx, config: Config, counts: Sequence[Count]) -> None:
    """For reports that have just been stored. Only a month whose terms have changed since is read again."""
    if not counts:
        return
    terms, by_use = Terms(tx, config), defaultdict(list)
    for count in sorted(counts, key=lambda each: each.at):
        by_use[count.relay, count.meter, month_start(count.at)].append(count)
    changed = _last_changes(tx, {each.tenant for each in counts}, min(each.at for each in counts))
    touched = uses.c.relay.in_({key[0] for key in by_use}) & uses.c.month.in_({key[2] for key in by_use})
    stored, added = {use.key: use for use in tx.find(Use, touched)}, []
    for key, new in sorted(by_use.items()):
        use = old = stored.get(key) or Use(*key, new[0].tenant)
        if changed.get(use.relay, 0) > new[0].at or terms.changed_after(new[0].at):
            rerate_month(Corrections(tx, config), terms, use)
            continue
        for count in new:
            use = _with_count(terms, use, count.plan, count.at, count.value)
        if use != old:
            added.append(use)
    tx.put_all(added)


def rerate_month(corrections: Corrections, terms: Terms, use: Use) -> None:
    """Rates a counter's month afresh, from its reports that have not been withdrawn."""
    tx, r, end = corrections.tx, seen_reports.c, add_months(use.month, 1)
    history = histories_of_changed(tx, [use.tenant], -1).get(use.relay, [])
    plans = _Plans(history, use.month - 1, end)
    rated = replace(
        use,
        quantity=use.opening_quantity,
        charged_microcents=use.opening_microcents,
        microcredits=use.opening_microcredits,
        early_microcredits=0,
    )
    its_own = (r.relay == use.relay) & (r.meter == use.meter) & (r.at >= use.month) & (r.at < end)
    query = select(r.at, r.value, r.plan, r.received_at).where(its_own, r.withdrawn_at.is_(None), r.value > 0)
    counts = [(at, plans.of_report(at, plan, arrived), value) for at, value, plan, arrived in tx.rows(query)]
    # Within one second, what was used before a change of plan comes first.
    for at, plan, value in sorted(counts, key=lambda each: (each[0], each[1] == plans.at(each[0]))):
        rated = _with_count(terms, rated, plan, at, value)
    store_rerated(corrections, use, rated)


def follow_late_activities(tx: Tx, config: Config, pubkeys: Sequence[str], today: int, oldest: int) -> None:
    """Rates again the counters, back to `oldest`, of relays with a change that came late since yesterday."""
    meters = [meter.id for meter in config.meters if meter.kind == "counter"]
    a = activities.c
    late = a.tenant.in_(pubkeys) & (a.resource_type == "relay") & (a.heard_at >= today - DAY)
    latest_first = tx.find(Activity, late, order=[a.created_at.desc()]) if meters else []
    for relay_id, since in {each.resource_id: each.created_at for each in latest_first}.items():
        months = uses.c.month >= month_start(max(since, oldest))
        for use in tx.find(Use, uses.c.relay == relay_id, uses.c.meter.in_(meters), months):
            rerate_month(Corrections(tx, config), Terms(tx, config), use)


class _Plans:
    """A relay's plan at each moment of a period. Before its first activity, that is its first plan."""

    def __init__(self, history: Sequence[Activity], start: int, end: int) -> None:
        parts = [part for _, part in stretches(history, start, end)] if history else []
        self._times = [part.since for part in parts]
        self._plans = [in_order(history)[0].data["plan"], *(part.plan for part in parts)] if history else []
        self._heard_at = {each.created_at: each.heard_at or each.created_at for each in history}

    def at(self, moment: int) -> str | None:
        return str(self._plans[bisect_right(self._times, moment)]) if self._plans else None

    def of_report(self, moment: int, on_arrival: str, received_at: int) -> str:
        """A report of the very second of a change, which arrived before that change, keeps the old plan."""
        if on_arrival == self.at(moment - 1) and received_at <= self._heard_at.get(moment, received_at):
            return on_arrival
        return self.at(moment) or on_arrival


def _last_changes(tx: Tx, pubkeys: set[str], since: int) -> Mapping[str, int]:
    a = activities.c
    recent = a.tenant.in_(pubkeys) & (a.created_at > since) & (a.resource_type == "relay")
    return tx.pairs(select(a.resource_id, a.created_at).where(recent).order_by(a.created_at))


def _with_count(terms: Terms, use: Use, plan: str, at: int, value: int) -> Use:
    if not terms.is_metered(use.tenant, plan, at):
        return use
    meter = terms.meter_at(terms.config.meters_by_id[use.meter], at)
    return rating.with_count(terms.config, meter, terms.allowance(plan, meter, at), use, at, value)
