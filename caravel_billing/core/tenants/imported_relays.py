"""Stores a relay that an earlier system has set up and billed. Every importer comes through here."""

from dataclasses import replace

from caravel_billing.config import Config
from caravel_billing.core.tenants.account import ensure_tenant
from caravel_billing.core.tenants.relays import check_name, check_plan, save_relay
from caravel_billing.store.records import Relay
from caravel_billing.store.transaction import Tx


def import_relay(tx: Tx, config: Config, relay: Relay) -> Relay:
    """Stores a new relay, and its tenant if they are new. It is no order, and gets no trial.

    It is billed from `relay.paid_until`, or from now if that is past or None. Its name is taken as given:
    to refuse a clash, ask `names.free_name` first. Raises `InvalidInput` before anything is written.
    """
    check_name("id", relay.id)
    check_name("subdomain", relay.subdomain)
    check_plan(config, relay.plan)
    ensure_tenant(tx, relay.tenant)
    new = replace(
        relay,
        paid_until=billed_from(config, relay.plan, relay.paid_until, tx.now),
        prepaid_plan=relay.plan,
        prepaid_state="running" if config.plans_by_id[relay.plan].amount else "over",
    )
    return save_relay(tx, config, "create_relay", None, new)


def billed_from(config: Config, plan: str, paid_until: int | None, imported_at: int) -> int:
    """Never before the import. Time on a plan that has no price is worth nothing on another."""
    return max(paid_until or 0, imported_at) if config.plans_by_id[plan].amount else imported_at
