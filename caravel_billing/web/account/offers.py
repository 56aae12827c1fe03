"""The plans and add-ons that the page offers, at the prices of whoever is looking."""

from dataclasses import dataclass

from pydantic import JsonValue

from caravel_billing.base.clock import DAY, HOUR, Interval
from caravel_billing.config import Config, Plan
from caravel_billing.core.fair_bill.price_changes import own_plan
from caravel_billing.core.selling.addons import on_offer
from caravel_billing.store.records import Tenant


@dataclass(frozen=True)
class Offer:
    id: str
    name: str
    amount: int
    interval: Interval
    yearly_amount: int | None  # beside a monthly price
    trial: str | None
    features: list[str]
    is_metered: bool


def plan_offers(config: Config, tenant: Tenant | None) -> list[Offer]:
    return [_offer(config, tenant, plan) for plan in config.public_plans]


def addon_offers(config: Config, tenant: Tenant | None) -> list[Offer]:
    return [_offer(config, tenant, addon) for addon in on_offer(config, tenant, by_tenant=True)]


def _offer(config: Config, tenant: Tenant | None, plan: Plan) -> Offer:
    interval = tenant.interval if tenant else "month"
    amount = own_plan(config, tenant, plan.id).amount if tenant else plan.amount
    may_try = tenant is None or (tenant.trial_state is None and tenant.subscription_id is None)
    return Offer(
        plan.id,
        plan.name,
        amount,
        interval,
        plan.yearly_amount if interval == "month" and amount == plan.amount else None,
        _length(plan.trial) if plan.trial and may_try else None,
        [_feature(name, value) for name, value in plan.features.items() if _is_shown(value)],
        plan.metered and bool(config.meters),
    )


def _length(seconds: int) -> str:
    count, unit = (seconds // DAY, "day") if seconds >= DAY else (max(1, seconds // HOUR), "hour")
    return f"{count} {unit}{'' if count == 1 else 's'}"


def _is_shown(value: JsonValue) -> bool:
    return bool(value) and not isinstance(value, dict | list)


def _feature(name: str, value: JsonValue) -> str:
    words = name.replace("_", " ")
    return words if value is True else f"{words}: {value}"
