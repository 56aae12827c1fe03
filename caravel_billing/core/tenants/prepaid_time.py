"""Time that was bought from an earlier system keeps its worth when its relay changes plan."""

from dataclasses import replace

from caravel_billing.config import Config
from caravel_billing.store.records import Relay


def after_plan_change(config: Config, old: Relay, new: Relay, now: int) -> Relay:
    """100 days left at $5 are 20 at $25, and back. A plan cheaper than the one bought adds no time."""
    left = (new.paid_until or now) - now
    if old.plan == new.plan or not new.is_prepaid or left <= 0:
        return new
    plans = config.plans_by_id
    bought = plans.get(new.prepaid_plan or old.plan, plans[old.plan]).amount
    before, after = (max(bought, plans[relay.plan].amount) for relay in (old, new))
    if before == after or not after:
        return new
    return replace(new, paid_until=now + left * before // after, prepaid_state="running")
