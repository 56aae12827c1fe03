"""Compares Stripe with the database, a page at a time, and marks only the tenants that differ."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import structlog
from sqlalchemy import bindparam, select

from caravel_billing.base import progress
from caravel_billing.base.clock import DAY
from caravel_billing.config import Config
from caravel_billing.core.fair_bill.wanted import wanted_items
from caravel_billing.core.invoices.ownership import is_foreign
from caravel_billing.core.services import Services
from caravel_billing.core.subscriptions import items
from caravel_billing.core.subscriptions.customers import adopt_customer
from caravel_billing.core.subscriptions.mirror import mirrored
from caravel_billing.core.subscriptions.reversal_sweep import find_reversals
from caravel_billing.core.tenants import hints
from caravel_billing.core.tenants.notify import alert_admins
from caravel_billing.gateways.invoice_backend import RemoteInvoice
from caravel_billing.gateways.stripe.values import RemoteSubscription
from caravel_billing.store import records as r
from caravel_billing.store.credit_records import spendings
from caravel_billing.store.query import Query
from caravel_billing.store.transaction import Tx, among

log = structlog.get_logger()

PAGE_SIZE = 500
STOP_SHARE = 5  # more than one subscription in five…
STOP_COUNT = 10  # …and more than ten

_TENANTS_AFTER = Query(
    select(r.tenants)
    .where(r.tenants.c.pubkey > bindparam("after"))
    .order_by(r.tenants.c.pubkey)
    .limit(bindparam("limit"))
)
# Not DISTINCT, for which SQLite would read the whole table in the order of tenants.
_TRANSFERRED_FOR = Query(
    select(spendings.c.tenant).where(
        spendings.c.kind == "transfer", spendings.c.created_at > bindparam("since")
    )
)


@dataclass(frozen=True)
class Difference:
    tenant: str
    says: str
    customer_id: str | None = None
    cancels: bool = False


@dataclass
class SweepResult:
    differences: list[Difference] = field(default_factory=list)
    subscriptions: int = 0
    orphans: list[str] = field(default_factory=list)  # subscriptions of ours whose tenant we do not know

    @property
    def cancellations(self) -> int:
        return len({each.tenant for each in self.differences if each.cancels})

    @property
    def cancels_too_many(self) -> bool:
        return self.cancellations > STOP_COUNT and self.cancellations * STOP_SHARE > self.subscriptions

    @property
    def stop_warning(self) -> str:
        return (
            f"The sweep stopped: it would cancel {self.cancellations} of {self.subscriptions} subscriptions. "
            "Check the database and the plans. If it is right, run `caravel-billing reconcile --force`."
        )


async def find_differences(services: Services) -> SweepResult:
    """Changes nothing."""
    found, seen = SweepResult(), set[str]()
    async for subscriptions in services.stripe.live_subscriptions():
        seen.update(each.id for each in subscriptions)
        await services.db.read(_compare_subscriptions, services.config, subscriptions, found)
        progress.advance("Subscriptions compared", len(subscriptions))
    async for invoices in services.stripe.unpaid_invoices():
        seen.update(each.id for each in invoices)
        found.differences += await services.db.read(_compare_invoices, services.config, invoices)
        progress.advance("Invoices compared", len(invoices))
    after: str | None = ""
    while after is not None:
        after = await services.db.read(_find_missing, services.config, after, seen, found)
    return found


async def sweep(services: Services, *, force: bool = False, is_routine: bool = False) -> SweepResult:
    """A routine one leaves credit notes to the list of events, which has had no gap since the last."""
    await find_reversals(services, with_credit_notes=not is_routine)
    found = await find_differences(services)
    if found.orphans:
        log.warning("subscriptions_without_tenant", count=len(found.orphans), first=found.orphans[0])
    if found.cancels_too_many and not force:
        log.error("sweep_stopped", reason=found.stop_warning)
        occasion = f"brake:{services.clock.now() // (7 * DAY)}"
        await services.db.write(alert_admins, services.config, occasion, found.stop_warning)
        return found
    by_tenant = list({each.tenant: each for each in reversed(found.differences)}.values())
    for start in range(0, len(by_tenant), PAGE_SIZE):
        await services.db.write(_mark, by_tenant[start : start + PAGE_SIZE])
    await services.db.write(_verify_recent_transfers)
    return found


def _verify_recent_transfers(tx: Tx) -> None:
    for pubkey in sorted({pubkey for (pubkey,) in tx.rows(_TRANSFERRED_FOR, {"since": tx.now - DAY})}):
        hints.ask(tx, pubkey, hints.VERIFY)


def _mark(tx: Tx, differences: Sequence[Difference]) -> None:
    for difference in differences:
        if difference.customer_id:
            adopt_customer(tx, difference.tenant, difference.customer_id)
        hints.ask(tx, difference.tenant, hints.REFRESH)


def _compare_subscriptions(
    tx: Tx, config: Config, page: list[RemoteSubscription], found: SweepResult
) -> None:
    tenants = tx.find_among(r.Tenant, "stripe_customer_id", (each.customer_id for each in page))
    others = {each.tenant for each in page if each.tenant} - {tenant.pubkey for tenant in tenants}
    tenants += tx.find_among(r.Tenant, "pubkey", others)
    by_customer = {tenant.stripe_customer_id: tenant for tenant in tenants}
    by_pubkey = {tenant.pubkey: tenant for tenant in tenants}
    stored = {each.id: each for each in tx.find_among(r.Subscription, "id", (s.id for s in page))}
    relays = _relays_of(tx, tenants)
    for remote in page:
        old = stored.get(remote.id)
        if remote.tenant is None and old is None:
            continue  # someone else's
        found.subscriptions += 1
        tenant = by_customer.get(remote.customer_id) or by_pubkey.get(remote.tenant or "")
        if tenant is None:
            found.orphans.append(remote.id)
            continue
        new = mirrored(config, tenant.pubkey, remote, old)
        stays = new.status == "paused" or items.is_needed(config, tenant, relays[tenant.pubkey], new)
        found.differences += [
            Difference(tenant.pubkey, says, remote.customer_id, cancels=not stays)
            for says in _differences(config, tenant, relays[tenant.pubkey], old, new)
        ]


def _differences(
    config: Config, tenant: r.Tenant, relays: list[r.Relay], old: r.Subscription | None, new: r.Subscription
) -> Iterator[str]:
    wanted, present = wanted_items(config, tenant, relays), items.stored_items(new)
    if new.status == "paused":
        if old != new:
            yield f"read {new.id} again: it is paused in Stripe"
    elif not items.is_needed(config, tenant, relays, new):
        yield f"cancel {new.id}: no paid relay is active"
    elif tenant.stripe_subscription_id != new.id:
        yield f"adopt {new.id}, or cancel it if it is a second"
    elif edits := items.price_edits(config, tenant, wanted, present) + items.quantity_edits(wanted, present):
        yield f"update {new.id}: {', '.join(map(str, edits))}"
    elif old != new or items.stale_item_ids(config, tenant, relays, present):
        yield f"read {new.id} again: it has changed in Stripe"


def _compare_invoices(tx: Tx, config: Config, page: list[RemoteInvoice]) -> list[Difference]:
    tenants = tx.find_among(
        r.Tenant, "stripe_customer_id", (each.customer_id for each in page if each.customer_id)
    )
    pubkeys = {tenant.stripe_customer_id: tenant.pubkey for tenant in tenants}
    stored = {each.id: each for each in tx.find_among(r.Invoice, "id", (each.id for each in page))}
    differences = []
    for remote in page:
        old = stored.get(remote.id)
        if remote.customer_id not in pubkeys or remote.currency != config.billing.currency:
            continue
        if is_foreign(tx, config, remote, old):
            differs = old is not None and not old.missing
        else:  # a list does not say what is processing
            differs = old is None or old.processing or _state(old) != _state(remote)
        if differs:
            says = f"read invoice {remote.id}, which is {remote.status} in Stripe"
            differences.append(Difference(pubkeys[remote.customer_id], says))
    return differences


def _state(invoice: r.Invoice | RemoteInvoice) -> tuple[object, ...]:
    # A draft's amount follows the customer's balance, with no event.
    return (
        invoice.status,
        invoice.status != "draft" and invoice.amount_remaining,
        invoice.held,
        invoice.due_at,
    )


def _find_missing(tx: Tx, config: Config, after: str, seen: set[str], found: SweepResult) -> str | None:
    """Finds what a page of tenants should have in Stripe and do not. Gives the next page's cursor."""
    tenants = tx.load(r.Tenant, _TENANTS_AFTER, {"after": after, "limit": PAGE_SIZE})
    lacking = [tenant for tenant in tenants if tenant.stripe_subscription_id not in seen]
    relays = _relays_of(tx, lacking)
    for tenant in lacking:
        if tenant.stripe_subscription_id:
            says = f"read {tenant.stripe_subscription_id}, which is not live in Stripe"
            found.differences.append(Difference(tenant.pubkey, says))
        elif wanted_items(config, tenant, relays[tenant.pubkey]):
            found.differences.append(Difference(tenant.pubkey, "subscribe: paid relays are active"))
    unsettled = tx.pairs(_unsettled(tx.is_postgres), {"tenants": [tenant.pubkey for tenant in tenants]})
    for invoice_id, pubkey in unsettled.items():
        if invoice_id not in seen:
            found.differences.append(
                Difference(pubkey, f"read invoice {invoice_id}, which Stripe has settled")
            )
    return tenants[-1].pubkey if len(tenants) == PAGE_SIZE else None


@functools.cache
def _unsettled(is_postgres: bool) -> Query:
    theirs = among(r.invoices.c.tenant, "tenants", is_postgres)
    is_unsettled = (r.invoices.c.status != each for each in r.SETTLED)
    return Query(select(r.invoices.c.id, r.invoices.c.tenant).where(theirs, *is_unsettled))


def _relays_of(tx: Tx, tenants: Sequence[r.Tenant]) -> dict[str, list[r.Relay]]:
    relays = defaultdict(list)
    for relay in tx.find_among(r.Relay, "tenant", (tenant.pubkey for tenant in tenants)):
        relays[relay.tenant].append(relay)
    return relays
