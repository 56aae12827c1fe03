"""A relay's status follows from its switch, its plan, and whether its tenant is suspended."""

from caravel_billing.config import Config
from caravel_billing.store.records import Relay, RelayStatus, Tenant


def status_of(config: Config, tenant: Tenant, relay: Relay) -> RelayStatus:
    if relay.banned or not relay.switched_on:
        return "inactive"
    if not config.plans_by_id[relay.plan].is_paid:
        return "active"
    if tenant.suspended_at is not None:
        return "delinquent"
    return "pending" if relay.awaits_payment else "active"
