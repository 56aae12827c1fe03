"""The weekly look for pools and relays that have been forgotten."""

from sqlalchemy import Select, func, select

from caravel_billing.base.clock import DAY
from caravel_billing.config import Config
from caravel_billing.core.tenants.notify import alert_admins
from caravel_billing.core.usage.pools import LOW_PERCENT
from caravel_billing.store.records import relays
from caravel_billing.store.transaction import Tx
from caravel_billing.store.usage_records import MICROCREDITS, pools, readings

STALE_DAYS = 35
SILENT_DAYS = 7
EXAMPLES = 3
WORDS = {
    "stale_allocations": f"Pools last granted credits over {STALE_DAYS} days ago",
    "low_pools": f"Pools under {LOW_PERCENT}%",
    "unallocated_pools": "Pools that were never granted credits",
    "silent_relays": f"Relays that have not reported for {SILENT_DAYS} days",
}


def check_health(tx: Tx, config: Config, slot: int) -> dict[str, int]:
    """Counts each kind of finding, and tells the admins if there is any."""
    counts, lines = {}, []
    for name, query in _queries(config, tx.now).items():
        counts[name] = int(tx.scalar(select(func.count()).select_from(query.subquery())))
        if counts[name]:
            examples = ", ".join(tx.execute(query.order_by("id").limit(EXAMPLES)).scalars())
            lines.append(f"{WORDS[name]}: {counts[name]}, such as {examples}.")
    if lines:
        alert_admins(
            tx, config, f"health:{slot}", "\n".join(["The weekly check of usage found:", *lines]), "/relays"
        )
    return counts


def _queries(config: Config, now: int) -> dict[str, Select[str]]:
    live = select(pools.c.id).where(pools.c.active, pools.c.monthly_credits > 0)
    low = pools.c.balance_microcredits < pools.c.granted_credits * (MICROCREDITS * LOW_PERCENT // 100)
    metered = relays.c.plan.in_([plan.id for plan in config.plans if plan.metered])
    last_report = select(func.max(readings.c.at)).where(readings.c.relay == relays.c.id).scalar_subquery()
    return {
        "stale_allocations": live.where(pools.c.allocated_at < now - STALE_DAYS * DAY),
        "low_pools": live.where(pools.c.granted_credits > 0, low),
        "unallocated_pools": live.where(pools.c.allocated_at.is_(None), pools.c.created_at < now - DAY),
        "silent_relays": select(relays.c.id).where(
            relays.c.status == "active", metered, last_report < now - SILENT_DAYS * DAY
        ),
    }
