"""The relays and add-ons of a tenant, and how each stands."""

from dataclasses import dataclass
from typing import Literal

from caravel_billing.config import Config
from caravel_billing.core.fair_bill.price_changes import own_plan
from caravel_billing.core.selling import checkouts
from caravel_billing.core.tenants.account import Account, chosen_addons
from caravel_billing.store.records import Relay, RelayStatus, Tenant

Standing = RelayStatus | Literal["setting_up"]


@dataclass(frozen=True)
class BilledItem:
    id: str
    plan: str
    name: str
    plan_name: str | None  # an add-on has none
    amount: int  # for the tenant's month or year
    status: Standing
    trial_ends_at: int | None = None
    paid_until: int | None = None  # under an earlier system
    is_paid: bool = True
    ban_reason: str | None = None


def relay_items(config: Config, account: Account) -> list[BilledItem]:
    return [
        BilledItem(
            relay.id,
            relay.plan,
            relay.subdomain,
            plan.name,
            plan.amount,
            _of_relay(account, relay),
            account.tenant.trial_ends_at if account.tenant.is_trying(relay) else None,
            relay.paid_until if relay.is_prepaid else None,
            plan.is_paid,
            relay.ban_reason,
        )
        for relay in account.relays
        if relay.plan in config.plans_by_id and (plan := own_plan(config, account.tenant, relay.plan))
    ]


def billed_addons(config: Config, account: Account) -> list[BilledItem]:
    return [
        BilledItem(
            addon.id,
            addon.id,
            addon.name,
            None,
            own_plan(config, account.tenant, addon.id).amount,
            _of_addon(account.tenant, addon.id),
        )
        for addon in chosen_addons(config, account.tenant)
    ]


def _of_relay(account: Account, relay: Relay) -> Standing:
    stages = [
        checkouts.status_of(order, relay, account) for order in account.orders if order.relay == relay.id
    ]
    is_served = relay.status in ("active", "pending")
    return "setting_up" if "provisioning" in stages and is_served else relay.status


def _of_addon(tenant: Tenant, addon_id: str) -> Standing:
    if tenant.suspended_at is not None:
        return "delinquent"
    return "active" if addon_id in tenant.granted_addons else "pending"
