"""Forgiving a tenant's debts leaves them where paying would have, with the rest of their period free."""

from dataclasses import dataclass, replace

from caravel_billing.config import Config
from caravel_billing.core.collection import deadlines, dunning
from caravel_billing.core.fair_bill import restoring
from caravel_billing.core.fair_bill.price_changes import note_new_period
from caravel_billing.core.invoices.saving import save_invoice
from caravel_billing.core.tenants import activity
from caravel_billing.core.tenants.account import Account
from caravel_billing.core.tenants.notify import notify
from caravel_billing.store.records import Invoice, Subscription, Tenant
from caravel_billing.store.transaction import Tx
from caravel_billing.work.queue import mark_tenant_due


@dataclass(frozen=True)
class Forgiveness:
    invoices: list[Invoice]
    first: Invoice | None  # among them, and its period is to be served. It may be void, having lapsed
    is_served: bool  # afterwards
    due_at: int | None  # the next payment for their plans; None if that is at once, or they are not served

    @property
    def amount(self) -> int:
        return sum(each.amount_remaining or each.amount_due for each in self.invoices)


def forgiveness(tx: Tx, config: Config, account: Account) -> Forgiveness:
    tenant, cause = account.tenant, account.tenant.suspension_cause
    debts = [each for each in deadlines.debts(config, account) if (each.due_at or 0) <= tx.now]
    first = next((each for each in debts if each.opens_subscription_of(tenant)), None)
    if cause == "first_invoice" and first is None and (first := _lapsed(tx, account)):
        debts = [first, *(each for each in debts if each.id != first.id)]
    # A cancellation was their own choice, unless they have since asked to resume.
    if cause in ("paused", "disputed") or (cause == "cancelled" and first is None):
        return Forgiveness(debts, first, is_served=False, due_at=None)
    current = account.subscription
    if first:
        in_hand = _seconds_left(tx, tenant, first)
        due_at = restoring.paid_until(
            replace(account, tenant=replace(tenant, unused_seconds=in_hand)), tx.now
        )
    elif current and current.ended_at is None:
        due_at = current.period_end
    elif tenant.suspended_at is None:
        due_at = tenant.window_ends_at or tenant.paid_until
    else:
        due_at = restoring.next_invoice_after_paying(account, tx.now)
    return Forgiveness(debts, first, is_served=True, due_at=due_at if (due_at or 0) > tx.now else None)


def forgive(tx: Tx, config: Config, account: Account, plan: Forgiveness) -> None:
    """The invoices are no longer owed from here on, and the tenant's pass voids them."""
    tenant, pubkey = account.tenant, account.tenant.pubkey
    for invoice in plan.invoices:
        save_invoice(tx, config, invoice, replace(invoice, forgiven=True, withdrawn=False, round_step=None))
    tx.change(Tenant, pubkey, past_due_at=None, first_round_at=None)
    ids = [each.id for each in plan.invoices]
    activity.record(tx, pubkey, "debt_forgiven", "tenant", pubkey, amount=plan.amount, invoices=ids)
    notify(tx, pubkey, "forgiven", tx.new_id(), amount=plan.amount, due_at=plan.due_at)
    if plan.is_served and tenant.suspended_at is not None:
        tx.change(Tenant, pubkey, suspension_cause="overdue")  # the one that a payment ends
        dunning.restore(tx, config, pubkey)
    if first := plan.first:
        _end_unpaid_subscription(tx, tenant)
        seconds = first.period_end - first.period_start
        period = {"period_start": first.period_start, "period_seconds": seconds}
        tx.change(Tenant, pubkey, paid_until=plan.due_at, resuming_since=None, **period)
    mark_tenant_due(tx, pubkey)


def _seconds_left(tx: Tx, tenant: Tenant, first: Invoice) -> int:
    """Of a first invoice's period. A change of interval has ended it, and its days have another price."""
    subscription = tx.get(Subscription, first.subscription_id)
    if subscription and subscription.interval != tenant.interval:
        return 0
    return first.period_end - max(first.period_start, tenant.suspended_at or tx.now)


def _end_unpaid_subscription(tx: Tx, tenant: Tenant) -> None:
    """Voiding a first invoice ends its subscription. That suspends no one, and a new one follows."""
    if tenant.subscription_id:
        tx.change(Subscription, tenant.subscription_id, ended_by_us=True)
    if tenant.stripe_subscription_id:
        tx.change(Tenant, tenant.pubkey, stripe_subscription_id=None)
        note_new_period(tx, tenant.pubkey)


def _lapsed(tx: Tx, account: Account) -> Invoice | None:
    """The first invoice for which they were suspended."""
    firsts = [each for each in tx.of_tenant(Invoice, account.tenant.pubkey) if each.reason == "first"]
    # Several can be made in one second. Each replaces the one before, so the last outlives them.
    ends = {each.id: each.ended_at or tx.now for each in tx.of_tenant(Subscription, account.tenant.pubkey)}
    last = max(firsts, key=lambda x: (x.created_at, ends.get(x.subscription_id or "", 0)), default=None)
    return last if last and last.status != "paid" else None
