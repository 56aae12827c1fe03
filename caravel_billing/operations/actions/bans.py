"""Banning a relay, which keeps it switched off whoever asks, and lifting that."""

from dataclasses import dataclass, replace

from sqlalchemy import update

from caravel_billing.base.errors import Refused
from caravel_billing.base.host_names import full_host
from caravel_billing.config import Config
from caravel_billing.core.tenants import names, security_log
from caravel_billing.core.tenants.notify import notify
from caravel_billing.core.tenants.relay_changes import locked
from caravel_billing.core.tenants.relays import announce, get_relay, record_activity, save_relay
from caravel_billing.operations.actions.action import StoredAction, checked_reason
from caravel_billing.store.name_records import HostName, host_names
from caravel_billing.store.records import Relay
from caravel_billing.store.transaction import Tx


@dataclass(frozen=True)
class Ban(StoredAction):
    relay: str
    reason: str

    def describe(self, tx: Tx, config: Config) -> str:
        reason, relay = checked_reason(self.reason), get_relay(tx, self.relay)
        if relay.banned_at is not None:
            return f"{relay.subdomain} is banned already, so nothing changes."
        says = [f"{relay.subdomain} is banned: it is switched off, and only an unban lets it back."]
        if relay.status == "active" and config.plans_by_id[relay.plan].amount:
            credit = ", and time that was paid for and not used is credited" * config.mode.bills_in_advance
            says.append(f"It is no longer billed{credit}.")
        held = tx.get(HostName, names.name_of(config, relay))
        if held and held.relay == relay.id:
            says.append(f"The ban stays with the host name {full_host(held.name, config.gate.domain)}.")
        return " ".join([*says, f"The platform is told, and the tenant gets a DM with the reason: {reason}"])

    def store(self, tx: Tx, config: Config, admin: str) -> None:
        reason, relay = checked_reason(self.reason), locked(tx, self.relay)
        if relay.banned_at is None:
            banned = replace(relay, banned_at=tx.now, ban_reason=reason)
            announce(
                tx, config, "deactivate_relay", save_relay(tx, config, "deactivate_relay", relay, banned)
            )
            security_log.record(tx, admin, "ban_relay", tenant=relay.tenant, relay=relay.id, reason=reason)


@dataclass(frozen=True)
class Unban(StoredAction):
    relay: str

    def describe(self, tx: Tx, config: Config) -> str:
        relay = get_relay(tx, self.relay)
        if relay.banned_at is None:
            return f"{relay.subdomain} is not banned, so nothing changes."
        _check_name(tx, config, relay)
        return (
            f"The ban on {relay.subdomain} is lifted, and the tenant is told. "
            "It stays off and unbilled until they, an admin or the platform switch it on."
        )

    def store(self, tx: Tx, config: Config, admin: str) -> None:
        relay = locked(tx, self.relay)
        if relay.banned_at is None:
            return
        _check_name(tx, config, relay)
        tx.change(Relay, relay.id, banned_at=None, ban_reason=None)
        tx.execute(update(host_names).where(host_names.c.banned_with == relay.id).values(banned_with=None))
        record_activity(tx, "relay_unbanned", relay, None)
        notify(tx, relay.tenant, "unbanned", tx.new_id(), relay_id=relay.id)
        security_log.record(tx, admin, "unban_relay", tenant=relay.tenant, relay=relay.id)


def _check_name(tx: Tx, config: Config, relay: Relay) -> None:
    first = names.banned_namesake(tx, config, relay)
    if first and first.id != relay.id:
        raise Refused(
            f"Its host name was banned with relay {first.id}: unban that one first, or rename this one.",
            code="relay-is-banned",
        )
