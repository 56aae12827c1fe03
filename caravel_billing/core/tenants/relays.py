"""Stores a change to a relay, whoever made it, with all that follows, and tells the platform of ours."""

from dataclasses import replace
from functools import partial

from caravel_billing.base import metrics
from caravel_billing.base.clock import DAY, add_months
from caravel_billing.base.errors import InvalidInput, NotFound
from caravel_billing.base.validation import one_line
from caravel_billing.config import Config
from caravel_billing.core.tenants import activity, names
from caravel_billing.core.tenants.account import get_tenant, load_relays
from caravel_billing.core.tenants.notify import notify
from caravel_billing.core.tenants.prepaid_time import after_plan_change
from caravel_billing.core.tenants.relay_status import status_of
from caravel_billing.core.tenants.trial_start import begin_trial, note_trial_name
from caravel_billing.store.credit_records import Coupon, coupons
from caravel_billing.store.order_records import Order, orders
from caravel_billing.store.records import (
    Announcement,
    Relay,
    Tenant,
)
from caravel_billing.store.transaction import UNNUMBERED, Tx
from caravel_billing.work.queue import mark_due, mark_tenant_due

MAX_NAME_CHARS = 253
MAX_ERROR_CHARS = 1000
QUIET_MS = 1000
LONGEST_BURST_MS = 10_000
BACKDATING_SECONDS = 7 * DAY  # an event is billed from no further back than this before we heard of it
WITHHELD = {"delinquent": "mark_relay_delinquent", "pending": "mark_relay_pending"}


def get_relay(tx: Tx, relay_id: str) -> Relay:
    relay = tx.get(Relay, relay_id) if relay_id.isprintable() else None
    if relay is None:
        raise NotFound(f"There is no relay {relay_id[:MAX_NAME_CHARS]!r}.")
    return relay


def check_plan(config: Config, plan: str) -> None:
    if plan not in config.plans_by_id:
        known = ", ".join(config.plans_by_id)
        raise InvalidInput(f"There is no plan {plan[:64]!r}: the plans are {known}.", code="invalid-plan")


def check_name(what: str, name: str) -> None:
    if not (0 < len(name) <= MAX_NAME_CHARS and name.isprintable()):
        raise InvalidInput(
            f"A relay's {what} must be 1 to {MAX_NAME_CHARS} printable characters.", code=f"invalid-{what}"
        )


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
    new = under_ban(tx, config, new)
    begin_trial(tx, config, tenant, new)
    is_set_up = old is None and new.is_imported
    new = new if is_set_up else _with_order(tx, config, tenant, old, new)
    new = after_plan_change(config, old, new, tx.now) if old else new
    new = replace(new, status=status_of(config, tenant, new))
    note_anchor(tx, config, tenant, new, tx.now if at is None else at)
    if activity_type == "fail_relay_sync":
        details["error"] = error = one_line((error or "")[:MAX_ERROR_CHARS]) or "The platform gave no reason."
        new = replace(new, synced=False, sync_error=error)
    elif activity_type == "complete_relay_sync":
        new = replace(new, synced=True, sync_error=None)
        if new.switched_on and not new.awaits_payment:  # at once, as its next change would hide this answer
            for order in tx.find(Order, orders.c.relay == new.id, orders.c.state == "provisioning"):
                complete_order(tx, order)
    else:
        new = replace(new, synced=is_set_up)
    if old is None:
        tx.add(new)
    else:
        tx.save(new)
    names.note_relay(tx, config, old, new)
    note_trial_name(tx, config, new)
    record_activity(tx, activity_type, new, at, **details)
    if new.banned and not (old and old.banned):
        record_activity(tx, "relay_banned", new, None, reason=new.ban_reason)
        notify(tx, new.tenant, "banned", tx.new_id(), relay_id=new.id)
    if old is None or (old.plan, old.switched_on) != (new.plan, new.switched_on):
        note_change(tx, tenant)
    if _asks_for_more(config, old, new):
        begin_resuming(tx, tenant)
    mark_tenant_due(tx, tenant.pubkey)
    return new


def complete_order(tx: Tx, order: Order) -> None:
    tx.change(Order, order.id, state="active", error=None, ended_at=tx.now, is_open=False)
    tx.after_commit.append(partial(metrics.PROVISIONING_SECONDS.observe, tx.now - (order.paid_at or tx.now)))


def under_ban(tx: Tx, config: Config, relay: Relay) -> Relay:
    """A banned relay stays off, and one that is switched on under a banned host name is banned too."""
    if relay.switched_on and not relay.banned and names.banned_namesake(tx, config, relay):
        relay = replace(relay, banned_at=tx.now, ban_reason=names.BANNED_NAME)
    return replace(relay, switched_on=False, status="inactive") if relay.banned else relay


def note_change(tx: Tx, tenant: Tenant) -> None:
    """What is billed has changed, so the subscription waits for a quiet moment."""
    quiet = tenant.burst_began_ms is None or tx.now_ms - (tenant.changed_at_ms or 0) > QUIET_MS
    began_ms = tx.now_ms if quiet else tenant.burst_began_ms
    tx.change(
        Tenant, tenant.pubkey, burst_began_ms=began_ms, changed_at_ms=tx.now_ms, unbilled_unchecked=True
    )


def set_anchor(tx: Tx, pubkey: str, at: int) -> None:
    tx.change(Tenant, pubkey, anchor_at=at, window_ends_at=add_months(at, 1))
    # A window is billed at its end, by which time a coupon from before the first would just have expired.
    for coupon in tx.find(Coupon, coupons.c.tenant == pubkey, coupons.c.expires_at > tx.now):
        tx.change(Coupon, coupon.id, expires_at=max(coupon.expires_at, add_months(at, coupon.periods) + DAY))


def update_relay_statuses(tx: Tx, config: Config, pubkey: str) -> None:
    """Gives each relay the status that now follows, and tells the platform."""
    tenant = get_tenant(tx, pubkey)
    for relay in load_relays(tx, pubkey):
        if (status := status_of(config, tenant, relay)) != relay.status:
            tx.change(Relay, relay.id, status=status)
            tell_status(tx, config, replace(relay, status=status))


def begin_resuming(tx: Tx, tenant: Tenant) -> None:
    """Where a suspension can end only through a new subscription, lets one be made."""
    if (
        tenant.suspension_cause in ("first_invoice", "cancelled", "disputed")
        and tenant.resuming_since is None
    ):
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


def tell_platform(tx: Tx, config: Config, activity_type: str, relay: Relay) -> None:
    """For a change that billing has made."""
    record_activity(tx, activity_type, relay, None)
    announce(tx, config, activity_type, relay)


def tell_status(tx: Tx, config: Config, relay: Relay) -> None:
    """Tells the platform that billing withholds the relay, or no longer does."""
    tell_platform(tx, config, WITHHELD.get(relay.status, "activate_relay"), relay)


def _with_order(tx: Tx, config: Config, tenant: Tenant, old: Relay | None, new: Relay) -> Relay:
    """A new paid relay is an order under payment first, or while in debt. So is one switched on unpaid."""
    if not config.plans_by_id[new.plan].is_paid:
        return replace(new, awaits_payment=False)
    was_on = old is not None and old.switched_on
    is_added = new.switched_on and not (old and was_on and config.plans_by_id[old.plan].is_paid)
    is_in_debt = config.mode.bills_in_advance and tenant.suspension_cause == "overdue"
    awaits = (old.awaits_payment if old else config.billing.payment_first) or (is_added and is_in_debt)
    if awaits and is_added:
        tx.add(Order(tx.new_id("ord_"), new.tenant, new.id, tx.now, must_prepay=is_in_debt))
    return replace(new, awaits_payment=awaits)


def note_anchor(tx: Tx, config: Config, tenant: Tenant, relay: Relay, at: int) -> None:
    """In arrears, windows count from the first paid relay. A late event can move that until one is billed."""
    if not config.mode.bills_in_advance and config.plans_by_id[relay.plan].is_paid:
        anchor, at = tenant.anchor_at, max(at, tx.now - BACKDATING_SECONDS)
        if anchor is None or (at < anchor and tenant.window_ends_at == add_months(anchor, 1)):
            set_anchor(tx, tenant.pubkey, at)


def record_activity(tx: Tx, activity_type: str, relay: Relay, at: int | None, **details: object) -> None:
    state = {"subdomain": relay.subdomain, "plan": relay.plan, "status": relay.status}
    activity.record(tx, relay.tenant, activity_type, "relay", relay.id, at=at, **state, **details)


def _asks_for_more(config: Config, old: Relay | None, new: Relay) -> bool:
    """A paid relay was added, switched on, or upgraded to."""
    plan = config.plans_by_id[new.plan]
    if not (new.switched_on and plan.is_paid):
        return False
    if old is None or not old.switched_on:
        return True
    before = config.plans_by_id[old.plan]
    return not before.is_paid or plan.amount > before.amount
