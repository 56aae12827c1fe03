"""Host names across all relays: those from before the gate was set up, and those that two relays use."""

from collections import defaultdict
from dataclasses import replace

from sqlalchemy import select

from caravel_billing.config import Config
from caravel_billing.core.tenants.names import Clash, holder_among, name_of
from caravel_billing.core.tenants.notify import alert_admins, listed
from caravel_billing.store.name_records import HostName
from caravel_billing.store.records import Relay, relays, tenants
from caravel_billing.store.transaction import Tx


def claim_names(tx: Tx, config: Config) -> None:
    """At a start. Each name that no one holds, as when the gate is new, goes to its oldest relay."""
    tx.lock("host names")
    stored = {each.name: each for each in tx.find(HostName)}
    held, clashes = _survey(tx, config, stored)
    tx.put_all([each for each in held if each != stored.get(each.name)])
    if clashes := [each for each in clashes if each.held.name not in stored]:
        text = "Some relays are billed, but the gate does not answer for them.\n"
        text += listed([each.in_words(config) for each in clashes], "caravel-billing doctor")
        alert_admins(tx, config, f"clashes:{config.gate.domain}:{tx.now}", text, "/relays")


def find_clashes(tx: Tx, config: Config) -> list[Clash]:
    return _survey(tx, config, {each.name: each for each in tx.find(HostName)})[1]


def _survey(tx: Tx, config: Config, stored: dict[str, HostName]) -> tuple[list[HostName], list[Clash]]:
    users: dict[str, list[Relay]] = defaultdict(list, {name: [] for name in stored})
    with_a_host = [] if config.gate.domain else [relays.c.subdomain.contains(".")]
    for relay in tx.find(Relay, *with_a_host, order=[relays.c.created_at]):
        if name := name_of(config, relay):
            users[name].append(relay)
    tried = tx.pairs(
        select(tenants.c.trial_relay, tenants.c.pubkey).where(tenants.c.trial_relay.is_not(None))
    )
    names, clashes = [], []
    for name, its in users.items():
        held = holder_among(stored.get(name) or HostName(name, its[0].tenant, None), its)
        names.append(replace(held, trial_of=held.trial_of or tried.get(held.relay)))
        clashes += [Clash(each, held) for each in its if each.switched_on and each.id != held.relay]
    return names, clashes
