"""A relay's state: what its owner or the platform says, and the status that follows from it."""

from dataclasses import dataclass, replace

from sqlalchemy import select

from caravel_billing.config import Config
from caravel_billing.errors import ConfigError, InvalidInput, NotFound
from caravel_billing.store.records import (
    Activity,
    Announcement,
    Relay,
    RelayStatus,
    Tenant,
    activities,
    relays,
)
from caravel_billing.store.transaction import UNNUMBERED, Tx
from caravel_billing.tenants import activity
from caravel_billing.tenants.account import ensure_tenant, get_tenant, load_relays
from caravel_billing.validation import one_line
from caravel_billing.work.queue import mark_due, mark_tenant_due

MAX_NAME_CHARS = 253
MAX_ERROR_CHARS = 1000
QUIET_MS = 1000


@dataclass(frozen=True)
class RelayReport:
    """A relay's whole state, as the platform tells it."""

    type: str
    seq: int
    at: int
    id: str
    tenant: str
    subdomain: str
    plan: str
    switched_on: bool
    error: str | None = None


def status_of(config: Config, tenant: Tenant, relay: Relay) -> RelayStatus:
    if not relay.switched_on:
        return "inactive"
    if tenant.suspended_at is not None and config.plans_by_id[relay.plan].is_paid:
        return "delinquent"
    return "active"


def get_relay(tx: Tx, relay_id: str) -> Relay:
    relay = tx.get(Relay, relay_id) if relay_id.isprintable() else None
    if relay is None:
        raise NotFound(f"There is no relay {relay_id[:MAX_NAME_CHARS]!r}.")
    return relay


def check_plan(config: Config, plan: str) -> None:
    if plan not in config.plans_by_id:
        known = ", ".join(config.plans_by_id)
        raise InvalidInput(f"There is no plan {plan[:64]!r}: the plans are {known}.", code="invalid-plan")


def check_plans(tx: Tx, config: Config) -> None:
    unknown = select(relays.c.plan).where(relays.c.plan.not_in(config.plans_by_id)).distinct()
    if plans := sorted(tx.execute(unknown).scalars()):
        raise ConfigError(
            [f'plans: relays are on "{plan}", which is not configured: put that plan back' for plan in plans]
        )


def check_name(what: str, name: str) -> None:
    if not (0 < len(name) <= MAX_NAME_CHARS and name.isprintable()):
        raise InvalidInput(
            f"A relay's {what} must be 1 to {MAX_NAME_CHARS} printable characters.", code=f"invalid-{what}"
        )


def report_relay(tx: Tx, config: Config, report: RelayReport) -> None:
    """The highest `seq` wins. Raises `InvalidInput` before anything is written."""
    check_name("id", report.id)
    check_name("subdomain", report.subdomain)
    check_plan(config, report.plan)
    tx.lock(f"relay {report.id}")
    known = tx.get(Relay, report.id)
    if known and known.tenant != report.tenant:
        raise InvalidInput(f"Relay {report.id!r} belongs to another tenant: give the new one its own id.")
    tenant = ensure_tenant(tx, report.tenant)
    old = tx.get(Relay, report.id)
    at = min(report.at, tx.now)
    new = replace(
        old or Relay(report.id, report.tenant, report.subdomain, report.plan, at),
        subdomain=report.subdomain,
        plan=report.plan,
        switched_on=report.switched_on,
        platform_seq=report.seq,
    )
    if old and report.seq <= old.platform_seq:
        if report.seq < old.platform_seq and not _is_in_history(tx, report):
            _record(tx, report.type, replace(new, status=status_of(config, tenant, new)), at, seq=report.seq)
        return
    new = save_relay(tx, config, report.type, old, new, at=at, error=report.error, seq=report.seq)
    # The platform believes what it has just said, so it is told wherever billing sees otherwise.
    was_delinquent = old is not None and old.status == "delinquent"
    refused = new.status == "delinquent" and (not was_delinquent or report.type == "activate_relay")
    if refused or (was_delinquent and new.status == "active"):
        _billing_changed(tx, config, new)


def save_relay(
    tx: Tx,
    config: Config,
    activity_type: str,
    old: Relay | None,
    new: Relay,
    *,
    at: int | None = None,
    error: str | None = None,
    **details: object,
) -> Relay:
    """Stores one of the six relay activities with its change, and marks the tenant due."""
    tenant = get_tenant(tx, new.tenant, lock=True)
    new = replace(new, status=status_of(config, tenant, new))
    if activity_type == "fail_relay_sync":
        details["error"] = error = one_line((error or "")[:MAX_ERROR_CHARS]) or "The platform gave no reason."
        new = replace(new, synced=False, sync_error=error)
    elif activity_type == "complete_relay_sync":
        new = replace(new, synced=True, sync_error=None)
    else:
        new = replace(new, synced=False)
    if old is None:
        tx.add(new)
    else:
        tx.save(new)
    _record(tx, activity_type, new, at, **details)
    if old is None or (old.plan, old.switched_on) != (new.plan, new.switched_on):
        quiet = tenant.burst_began_ms is None or tx.now_ms - (tenant.changed_at_ms or 0) > QUIET_MS
        began_ms = tx.now_ms if quiet else tenant.burst_began_ms
        tx.change(Tenant, tenant.pubkey, burst_began_ms=began_ms, changed_at_ms=tx.now_ms)
    if _asks_for_more(config, old, new):
        begin_resuming(tx, tenant)
    mark_tenant_due(tx, tenant.pubkey)
    return new


def restate_relays(tx: Tx, config: Config, pubkey: str) -> None:
    """Gives each relay the status that now follows, and tells the platform."""
    tenant = get_tenant(tx, pubkey)
    for relay in load_relays(tx, pubkey):
        if (status := status_of(config, tenant, relay)) != relay.status:
            tx.change(Relay, relay.id, status=status)
            _billing_changed(tx, config, replace(relay, status=status))


def begin_resuming(tx: Tx, tenant: Tenant) -> None:
    """Where a suspension can end only through a new subscription, lets one be made."""
    if tenant.suspension_cause in ("first_invoice", "cancelled") and tenant.resuming_since is None:
        tx.change(Tenant, tenant.pubkey, resuming_since=tx.now)
        mark_tenant_due(tx, tenant.pubkey)


def announce(tx: Tx, config: Config, activity_type: str, relay: Relay) -> None:
    """Queues a change that the platform did not make itself."""
    if not config.stream.relays:
        return
    # The time keeps it growing even after the database was restored from a backup.
    seq = max(relay.billing_seq + 1, relay.platform_seq + 1, tx.now)
    tx.change(Relay, relay.id, billing_seq=seq)
    state = {name: getattr(relay, name) for name in ("id", "tenant", "subdomain", "plan", "status")}
    tx.append(Announcement(UNNUMBERED, {"type": activity_type, "seq": seq, "at": tx.now, "relay": state}))
    mark_due(tx, activity.ANNOUNCE, ["stream"])


def _billing_changed(tx: Tx, config: Config, relay: Relay) -> None:
    activity_type = "mark_relay_delinquent" if relay.status == "delinquent" else "activate_relay"
    _record(tx, activity_type, relay, None)
    announce(tx, config, activity_type, relay)


def _record(tx: Tx, activity_type: str, relay: Relay, at: int | None, **details: object) -> None:
    state = {"subdomain": relay.subdomain, "plan": relay.plan, "status": relay.status}
    activity.record(tx, relay.tenant, activity_type, "relay", relay.id, at=at, **state, **details)


def _is_in_history(tx: Tx, report: RelayReport) -> bool:
    history = tx.find(Activity, activities.c.resource_id == report.id)
    return any(each.data.get("seq") == report.seq for each in history)


def _asks_for_more(config: Config, old: Relay | None, new: Relay) -> bool:
    """A paid relay was added, switched on, or upgraded to."""
    plan = config.plans_by_id[new.plan]
    if not (new.switched_on and plan.is_paid):
        return False
    if old is None or not old.switched_on:
        return True
    before = config.plans_by_id[old.plan]
    return not before.is_paid or plan.amount > before.amount
