"""What an admin does to a relay. Each is one transaction, with its line in the security log."""

from sqlalchemy import func

from caravel_billing.base.errors import NotFound, Refused
from caravel_billing.base.host_names import full_host, short_name
from caravel_billing.config import Config
from caravel_billing.core.tenants import relay_changes, security_log
from caravel_billing.core.tenants.relays import MAX_NAME_CHARS
from caravel_billing.store.records import Relay, relays
from caravel_billing.store.transaction import Tx


def find_relay(tx: Tx, config: Config, text: str) -> Relay:
    """By its id, or else by its subdomain, host or URL."""
    if text.isprintable() and (relay := tx.get(Relay, text)):
        return relay
    found = relays_named(tx, config, text) if text.isprintable() else []
    found = [each for each in found if each.switched_on] or found
    if not found:
        raise NotFound(f"There is no relay with the id or subdomain {text[:MAX_NAME_CHARS]!r}.")
    if len(found) > 1:
        ids = ", ".join(f"{each.id} ({each.status})" for each in found)
        raise Refused(f"Several relays are named {text!r}, so give the id of one: {ids}.")
    return found[0]


def add(tx: Tx, config: Config, pubkey: str, subdomain: str, plan: str, *, admin: str) -> Relay:
    relay = relay_changes.create(tx, config, pubkey, subdomain, plan)
    return _logged(tx, admin, "create_relay", relay)


def set_plan(tx: Tx, config: Config, relay: str, plan: str, *, admin: str) -> Relay:
    changed = relay_changes.update(tx, config, find_relay(tx, config, relay).id, plan=plan)
    return _logged(tx, admin, "update_relay", changed)


def rename(tx: Tx, config: Config, relay: str, subdomain: str, *, admin: str) -> Relay:
    changed = relay_changes.update(tx, config, find_relay(tx, config, relay).id, subdomain=subdomain)
    return _logged(tx, admin, "update_relay", changed)


def switch_on(tx: Tx, config: Config, relay: str, *, admin: str) -> Relay:
    changed = relay_changes.switch_on(tx, config, find_relay(tx, config, relay).id)
    return _logged(tx, admin, "reactivate_relay", changed)


def switch_off(tx: Tx, config: Config, relay: str, *, admin: str) -> Relay:
    changed = relay_changes.switch_off(tx, config, find_relay(tx, config, relay).id, even_if_suspended=True)
    return _logged(tx, admin, "deactivate_relay", changed)


def report_sync(tx: Tx, config: Config, relay: str, error: str | None, *, admin: str) -> Relay:
    changed = relay_changes.report_sync(tx, config, find_relay(tx, config, relay).id, error)
    return _logged(tx, admin, "report_sync", changed)


def relays_named(tx: Tx, config: Config, text: str) -> list[Relay]:
    """Oldest first. A platform may spell a name in any letter case."""
    name = short_name(text, config.gate.domain)
    spellings = {name, full_host(name, config.gate.domain)}
    return tx.find(Relay, func.lower(relays.c.subdomain).in_(spellings), order=[relays.c.created_at])


def _logged(tx: Tx, admin: str, action: str, relay: Relay) -> Relay:
    details = {"relay": relay.id, "subdomain": relay.subdomain, "plan": relay.plan}
    security_log.record(tx, admin, action, tenant=relay.tenant, **details)
    return relay
