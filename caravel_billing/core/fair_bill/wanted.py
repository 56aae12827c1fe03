"""What a tenant is to be billed for in advance, and when a burst of changes to that is over."""

from collections import Counter
from collections.abc import Iterable, Mapping

from caravel_billing.config import Config
from caravel_billing.core.fair_bill.price_changes import own_plan
from caravel_billing.core.tenants.account import chosen_addons
from caravel_billing.core.tenants.relays import LONGEST_BURST_MS, QUIET_MS
from caravel_billing.store.records import Relay, Tenant


def debounced_at(tenant: Tenant) -> float:
    """A burst of relay changes becomes one write: after a quiet second, or ten at most."""
    if tenant.changed_at_ms is None or tenant.burst_began_ms is None:
        return 0
    return min(tenant.changed_at_ms + QUIET_MS, tenant.burst_began_ms + LONGEST_BURST_MS) / 1000


def is_billed(config: Config, tenant: Tenant, relay: Relay) -> bool:
    served = relay.status in ("active", "pending")
    returning = relay.status == "delinquent" and tenant.resuming_since is not None
    return (served or returning) and tenant.winding_down_since is None and has_a_price(config, tenant, relay)


def has_a_price(config: Config, tenant: Tenant, relay: Relay) -> bool:
    """Not so on a trial, in time bought elsewhere, or where an admin has made its plan free for them."""
    return own_plan(config, tenant, relay.plan).amount > 0 and tenant.free_until(relay) is None


def wanted_items(config: Config, tenant: Tenant, relays: Iterable[Relay]) -> dict[str, int]:
    """How many relays to bill on each plan, and one of each add-on."""
    if tenant.winding_down_since is not None:
        return {}
    wanted = Counter(relay.plan for relay in relays if is_billed(config, tenant, relay))
    if tenant.suspended_at is None or tenant.resuming_since is not None:
        wanted.update(
            addon.id for addon in chosen_addons(config, tenant) if own_plan(config, tenant, addon.id).amount
        )
    return wanted


def period_amounts(config: Config, tenant: Tenant, wanted: Mapping[str, int]) -> list[int]:
    """One for each line of a period's invoice."""
    return [own_plan(config, tenant, plan).amount * count for plan, count in wanted.items()]
