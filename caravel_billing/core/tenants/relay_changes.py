"""The changes to a relay that someone asks of billing, rather than of the platform."""

from collections.abc import Callable
from dataclasses import replace

from caravel_billing.base.errors import Refused
from caravel_billing.config import Config
from caravel_billing.core.tenants import limits, relay_limits
from caravel_billing.core.tenants.account import ensure_tenant, get_tenant
from caravel_billing.core.tenants.names import check_holds_name, free_name
from caravel_billing.core.tenants.plan_choice import check_public_plan
from caravel_billing.core.tenants.relays import announce, check_name, check_plan, get_relay, save_relay
from caravel_billing.store.records import Relay
from caravel_billing.store.transaction import Tx


def create(
    tx: Tx,
    config: Config,
    pubkey: str,
    subdomain: str,
    plan: str,
    *,
    id: str | None = None,
    by_tenant: bool = False,
) -> Relay:
    """Unlike the platform or an admin, a tenant can choose only a public plan and a plain subdomain."""
    (check_public_plan if by_tenant else check_plan)(config, plan)
    if id is not None:
        check_name("id", id)
    relay_id = id or tx.new_id()
    tx.lock(f"relay {relay_id}")
    if tx.get(Relay, relay_id):
        raise Refused(f"There is already a relay {relay_id!r}.", code="relay-exists")
    if by_tenant:
        limits.sign_up(tx, config, pubkey)
    else:
        ensure_tenant(tx, pubkey)
    name = free_name(tx, config, subdomain, pubkey, relay_id, by_tenant=by_tenant)
    return _save(tx, config, "create_relay", None, Relay(relay_id, pubkey, name, plan, tx.now), by_tenant)


def update(
    tx: Tx,
    config: Config,
    id: str,
    *,
    subdomain: str | None = None,
    plan: str | None = None,
    by_tenant: bool = False,
) -> Relay:
    def updated(relay: Relay) -> Relay:
        if by_tenant and relay.banned:
            raise _refusal(relay)
        if plan is not None and plan != relay.plan:
            (check_public_plan if by_tenant else check_plan)(config, plan)
        if subdomain is not None and subdomain != relay.subdomain:
            name = free_name(tx, config, subdomain, relay.tenant, relay.id, by_tenant=by_tenant)
            relay = replace(relay, subdomain=name)
        return replace(relay, plan=plan or relay.plan)

    return _change(tx, config, "update_relay", id, updated, by_tenant)


def switch_on(tx: Tx, config: Config, id: str, *, by_tenant: bool = False) -> Relay:
    def switched_on(relay: Relay) -> Relay:
        if relay.switched_on or relay.banned:
            raise _refusal(relay)
        check_holds_name(tx, config, relay)
        return replace(relay, switched_on=True)

    return _change(tx, config, "activate_relay", id, switched_on, by_tenant)


def switch_off(tx: Tx, config: Config, id: str, *, even_if_suspended: bool = False) -> Relay:
    def switched_off(relay: Relay) -> Relay:
        if relay.status == "inactive" or (relay.status == "delinquent" and not even_if_suspended):
            raise _refusal(relay)
        return replace(relay, switched_on=False)

    return _change(tx, config, "deactivate_relay", id, switched_off, is_limited=False)


def report_sync(tx: Tx, config: Config, id: str, error: str | None) -> Relay:
    """Whether the platform has set the relay up. These are its own words, so it is not told."""
    relay = locked(tx, id)
    activity_type = "complete_relay_sync" if error is None else "fail_relay_sync"
    return save_relay(tx, config, activity_type, relay, relay, error=error)


def locked(tx: Tx, id: str) -> Relay:
    """The relay, once its tenant is locked."""
    get_tenant(tx, get_relay(tx, id).tenant, lock=True)
    return get_relay(tx, id)


def _change(
    tx: Tx, config: Config, activity_type: str, id: str, change: Callable[[Relay], Relay], is_limited: bool
) -> Relay:
    relay = locked(tx, id)
    return _save(tx, config, activity_type, relay, change(relay), is_limited)


def _save(
    tx: Tx, config: Config, activity_type: str, old: Relay | None, new: Relay, is_limited: bool
) -> Relay:
    if is_limited:
        relay_limits.check_change(tx, config, old, new)
    saved = save_relay(tx, config, activity_type, old, new)
    announce(tx, config, activity_type, saved)
    return saved


def _refusal(relay: Relay) -> Refused:
    if relay.banned:
        return Refused("The relay is banned, and only an admin can lift that.", code="relay-is-banned")
    if relay.status == "delinquent":
        return Refused("The relay is suspended until its tenant has paid.", code="relay-is-delinquent")
    state = "active" if relay.switched_on else "inactive"
    return Refused(f"The relay is already {state}.", code=f"relay-is-{state}")
