"""Paying by the month or by the year. A change ends one subscription, and the next has the new interval."""

from collections.abc import Iterator

from caravel_billing.base.clock import DAY, Interval
from caravel_billing.base.errors import InvalidInput
from caravel_billing.config import Config
from caravel_billing.core.tenants.account import Account, get_tenant
from caravel_billing.core.tenants.notify import notify
from caravel_billing.core.tenants.pass_context import Step, writing
from caravel_billing.core.tenants.relay_limits import count_order
from caravel_billing.store.records import Tenant
from caravel_billing.store.transaction import Tx
from caravel_billing.work.queue import mark_tenant_due

NOTICE_SECONDS = 14 * DAY  # before a yearly renewal


def choose(tx: Tx, config: Config, pubkey: str, interval: Interval, *, by_tenant: bool = False) -> Tenant:
    """A year starts now; a month starts when the year that they have paid for is over."""
    tenant = get_tenant(tx, pubkey, lock=True)
    if interval == "year" != tenant.interval and not any(
        plan.yearly_amount for plan in config.products.values()
    ):
        raise InvalidInput(
            "This host has no yearly prices, so it bills by the month.", code="invalid-interval"
        )
    if by_tenant and interval != (tenant.next_interval or tenant.interval):
        count_order(tx, config, pubkey)
    tx.change(Tenant, pubkey, next_interval=None if interval == tenant.interval else interval)
    mark_tenant_due(tx, pubkey)
    return get_tenant(tx, pubkey)


def steps(account: Account) -> Iterator[Step]:
    tenant, current = account.tenant, account.subscription
    has_days_left = tenant.interval == "year" and bool(tenant.unused_seconds or tenant.paid_until)
    if tenant.next_interval and current is None and not has_days_left:
        yield Step(f"bill by the {tenant.next_interval}", writing(_change))
    if current and current.interval == "year" and tenant.told_of_renewal != current.period_end:
        tell = writing(_announce_renewal, current.period_end)
        yield Step("announce the yearly renewal", tell, current.period_end - NOTICE_SECONDS)


def _change(tx: Tx, _config: Config, pubkey: str) -> None:
    """Days in hand after a suspension are in their balance too, which pays towards the year."""
    if interval := get_tenant(tx, pubkey).next_interval:
        tx.change(Tenant, pubkey, interval=interval, next_interval=None, old_prices={}, reprice_at=tx.now)
        tx.change(Tenant, pubkey, unused_seconds=None, paid_until=None)


def _announce_renewal(tx: Tx, _config: Config, pubkey: str, renews_at: int) -> None:
    tx.change(Tenant, pubkey, told_of_renewal=renews_at)
    notify(tx, pubkey, "yearly_renewal", renews_at, renews_at=renews_at)
