"""A tenant's one trial begins with their first paid relay, if its plan has one."""

from caravel_billing.config import Config
from caravel_billing.core.tenants import names
from caravel_billing.core.tenants.account import get_tenant, load_relays
from caravel_billing.store.records import Activity, Relay, Tenant, activities
from caravel_billing.store.transaction import Tx


def begin_trial(tx: Tx, config: Config, tenant: Tenant, relay: Relay) -> None:
    """It covers that relay alone, and follows it to any other plan that has a trial."""
    seconds = config.plans_by_id[relay.plan].trial
    if (
        seconds
        and relay.switched_on
        and not relay.is_imported
        and tenant.trial_state is None
        and not _was_a_customer(tx, config, tenant)
        and not names.had_trial(tx, config, relay)
    ):
        plans = [plan.id for plan in config.plans if plan.trial]
        terms = {"trial_relay": relay.id, "trial_plans": plans, "trial_ends_at": tx.now + seconds}
        tx.change(Tenant, tenant.pubkey, trial_state="running", **terms)


def note_trial_name(tx: Tx, config: Config, relay: Relay) -> None:
    """A name has one trial too. Renaming a relay to one that has had it ends the relay's."""
    if not (config.gate.domain and get_tenant(tx, relay.tenant).is_trying(relay)):
        return
    if names.had_trial(tx, config, relay):
        tx.change(Tenant, relay.tenant, trial_ends_at=tx.now)
    else:
        names.note_trial(tx, config, relay)


def _was_a_customer(tx: Tx, config: Config, tenant: Tenant) -> bool:
    free = {plan.id for plan in config.plans if not plan.is_paid}
    history = tx.find(Activity, activities.c.tenant == tenant.pubkey, activities.c.resource_type == "relay")
    had_paid_plan = (each.data["plan"] not in free and each.data["status"] != "inactive" for each in history)
    imported = (relay.is_imported for relay in load_relays(tx, tenant.pubkey))
    return tenant.suspended_at is not None or any(had_paid_plan) or any(imported)
