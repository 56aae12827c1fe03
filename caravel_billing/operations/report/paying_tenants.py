"""Who began, and who ceased, to be served something that costs money."""

from functools import cache

from sqlalchemy import select

from caravel_billing.config import Config
from caravel_billing.core.fair_bill.price_history import PriceHistory, load_price_history
from caravel_billing.operations.report.figures import PayingTenants
from caravel_billing.operations.report.payments import ROWS_AT_ONCE
from caravel_billing.operations.report.recurring import active_before
from caravel_billing.store.records import tenants
from caravel_billing.store.transaction import Tx


def paying_tenants(tx: Tx, config: Config, month: int, before: int) -> PayingTenants:
    """Only the month's two ends are compared, so each month starts with the number that ended the last."""
    history = load_price_history(tx, config)
    at_start, at_end = _paying(tx, history, month), _paying(tx, history, before)
    return PayingTenants(at_start=len(at_start), new=len(at_end - at_start), lost=len(at_start - at_end))


def _paying(tx: Tx, history: PriceHistory, before: int) -> set[str]:
    @cache
    def is_paid(plan_id: str) -> bool:
        plan = history.plan_at(plan_id, before - 1)
        return plan is None or plan.is_paid  # one with no price on record is not taken for free

    t, served = tenants.c, active_before(before).c
    trial_plans = tx.pairs(select(t.trial_relay, t.trial_plans).where(t.trial_ends_at >= before))
    query = select(served.tenant, served.resource_id, served.plan).execution_options(yield_per=ROWS_AT_ONCE)
    return {
        row.tenant
        for row in tx.execute(query)
        if is_paid(row.plan) and row.plan not in trial_plans.get(row.resource_id, ())
    }
