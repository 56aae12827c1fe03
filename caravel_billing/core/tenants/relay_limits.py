"""The limits on what a tenant may order by their own requests. Switching off counts towards none."""

from caravel_billing.base.errors import Refused
from caravel_billing.config import Config
from caravel_billing.core.tenants import limits
from caravel_billing.core.tenants.account import get_tenant, load_relays
from caravel_billing.core.tenants.names import name_of
from caravel_billing.core.tenants.relays import LONGEST_BURST_MS, QUIET_MS
from caravel_billing.store.name_records import HostName
from caravel_billing.store.records import Relay
from caravel_billing.store.transaction import Tx


def check_change(tx: Tx, config: Config, old: Relay | None, new: Relay) -> None:
    """Before it is stored, with its tenant locked. Raises `Refused` or `OverLimit`."""
    if new.tenant in config.server.admins:
        return
    _check_room(tx, config, old, new)
    was_paid, is_paid = old is not None and _is_paid(config, old), _is_paid(config, new)
    if old and was_paid and not is_paid and old.subdomain == new.subdomain:
        return  # a move to a free plan is a way of switching off
    if is_paid and not (old and was_paid and old.plan == new.plan):
        count_order(tx, config, new.tenant)
    else:
        limits.spend(tx, config, new.tenant, limits.CHANGES)


def count_order(tx: Tx, config: Config, pubkey: str) -> None:
    """For a change to what is billed. A burst of them is billed at once, so it is one order."""
    tenant, ordered_at = get_tenant(tx, pubkey), limits.last_used_at(tx, pubkey, limits.ORDERS)
    is_in_burst = tx.now_ms - (tenant.changed_at_ms or 0) <= QUIET_MS
    began_ms = max(tenant.burst_began_ms or tx.now_ms, tx.now_ms - LONGEST_BURST_MS)
    is_counted = is_in_burst and ordered_at >= began_ms // 1000
    limits.spend(tx, config, pubkey, limits.CHANGES, *(() if is_counted else (limits.ORDERS,)))


def _is_paid(config: Config, relay: Relay) -> bool:
    return relay.switched_on and config.plans_by_id[relay.plan].is_paid


def _check_room(tx: Tx, config: Config, old: Relay | None, new: Relay) -> None:
    """Only growth is refused, so a tenant who is over the limit keeps what they have."""
    most = config.billing.max_relays
    if config.gate.domain:
        held = {each.name for each in tx.of_tenant(HostName, new.tenant)}
        is_named_anew = new.switched_on or old is None or old.subdomain != new.subdomain
        if is_named_anew and name_of(config, new) not in held and len(held) >= most:
            raise Refused(
                f"The limit is {most} host names, and those of relays that were switched off or renamed "
                "count too. Use one of yours again, or ask us to release one.",
                code="too-many-relays",
            )
    is_added = new.switched_on and not (old and old.switched_on)
    if is_added and sum(each.switched_on for each in load_relays(tx, new.tenant)) >= most:
        raise Refused(
            f"The limit is {most} relays switched on: switch one off first, or ask us for more.",
            code="too-many-relays",
        )
