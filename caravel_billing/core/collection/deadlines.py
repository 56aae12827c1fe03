"""When a tenant who has not paid is due to be suspended, and when they may be restored."""

from caravel_billing.base.clock import DAY, HOUR
from caravel_billing.config import Config
from caravel_billing.core.fair_bill.wanted import has_a_price
from caravel_billing.core.tenants.account import Account, chosen_addons
from caravel_billing.store.records import FOR_AN_INCREASE, Invoice, SuspensionCause, Tenant
from caravel_billing.store.records.subscription import LEAD_SECONDS

FIRST_INVOICE_SECONDS = 23 * HOUR  # Stripe's own limit for an incomplete subscription


def is_served_on_trust(config: Config, account: Account) -> bool:
    """Whether they get something that has a price before paying for it. An unpaid order is not served."""
    served = (relay for relay in account.relays if relay.switched_on and not relay.awaits_payment)
    return bool(chosen_addons(config, account.tenant)) or any(
        has_a_price(config, account.tenant, relay) for relay in served
    )


def is_only_an_order(config: Config, account: Account, invoice: Invoice) -> bool:
    if invoice.reason == "order":
        return True
    is_ordering = any(relay.awaits_payment for relay in account.relays)
    return (
        is_ordering
        and invoice.opens_subscription_of(account.tenant)
        and not is_served_on_trust(config, account)
    )


def debts(config: Config, account: Account) -> list[Invoice]:
    return [invoice for invoice in account.owed if not is_only_an_order(config, account, invoice)]


def invoice_deadline(config: Config, tenant: Tenant, invoice: Invoice) -> int | None:
    """When this unpaid invoice becomes overdue; None while no clock runs for it."""
    if invoice.overdue:
        return invoice.failed_at or invoice.created_at
    if invoice.opens_subscription_of(tenant):
        return first_invoice_deadline(tenant)
    if invoice.reason in FOR_AN_INCREASE:
        is_running = invoice.failed_at is not None and invoice.reason == "increase" and not invoice.withdrawn
        return (invoice.failed_at or 0) + FIRST_INVOICE_SECONDS if is_running else None
    if invoice.failed_at is None or tenant.past_due_at is None:
        return None
    ends_at = tenant.past_due_at + config.billing.grace
    # It stands for a first invoice, so it brings no grace period of its own.
    is_stand_in = invoice.reason == "renewal" and tenant.has_grace_at(invoice.period_start - LEAD_SECONDS)
    # Stripe renews on time, so one that is made days into its period replaces an invoice whose debit failed.
    is_stand_in &= not (invoice.customer and invoice.created_at > invoice.period_start + DAY)
    return min(ends_at, first_invoice_deadline(tenant) or ends_at) if is_stand_in else ends_at


def first_invoice_deadline(tenant: Tenant) -> int | None:
    return None if tenant.first_round_at is None else tenant.first_round_at + FIRST_INVOICE_SECONDS


def deadline(config: Config, account: Account) -> int | None:
    """When the tenant is suspended unless they pay."""
    deadlines = (_deadline_after_wait(config, account, invoice) for invoice in debts(config, account))
    return min((each for each in deadlines if each is not None), default=None)


def _deadline_after_wait(config: Config, account: Account, invoice: Invoice) -> int | None:
    at = invoice_deadline(config, account.tenant, invoice)
    return None if at is None else max(at, account.waits_until(invoice), account.tenant.grace_until or 0)


def suspension_due(config: Config, account: Account) -> tuple[int, SuspensionCause] | None:
    if account.tenant.wallet_locked_since is not None:  # their wallet might have paid
        return None
    due: list[tuple[int, SuspensionCause]] = []
    for invoice in debts(config, account):
        at = _deadline_after_wait(config, account, invoice)
        if at is None or invoice.tried_at is None or account.is_being_paid(invoice):
            continue
        attempt = account.attempt_on(invoice.id)
        if attempt and attempt.started_at <= at:  # it may yet turn out to have paid
            at += HOUR
        due.append((at, "first_invoice" if invoice.opens_subscription_of(account.tenant) else "overdue"))
    return min(due, default=None)


def overdue_invoices(config: Config, account: Account, now: int) -> list[Invoice]:
    """The invoices that keep a suspension from ending."""
    tenant = account.tenant
    others = (each for each in account.owed if not each.opens_subscription_of(tenant))
    return [
        each for each in others if (at := invoice_deadline(config, tenant, each)) is not None and at <= now
    ]


def may_be_restored(config: Config, account: Account, now: int) -> bool:
    tenant = account.tenant
    if tenant.suspension_cause in ("overdue", "first_invoice") and tenant.has_grace_at(now):
        return True
    if tenant.suspended_at is None or overdue_invoices(config, account, now):
        return False
    return tenant.suspension_cause == "overdue"
