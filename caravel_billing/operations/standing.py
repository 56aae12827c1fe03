"""Where a tenant stands, in words: why they are suspended, and what would end it."""

from dataclasses import dataclass

from caravel_billing.base.money import format_amount
from caravel_billing.config import Config
from caravel_billing.core.collection import deadlines
from caravel_billing.core.credit.balance import funds_of
from caravel_billing.core.tenants.account import Account, load_account
from caravel_billing.operations.formatting import format_time
from caravel_billing.operations.period_statements import PeriodStatement, ended_periods, present_period
from caravel_billing.store.records import Invoice, Tenant
from caravel_billing.store.transaction import Tx
from caravel_billing.work.queue import tenant_work

PERIODS_SHOWN = 3

_WHY = {
    "first_invoice": "Their first invoice was not paid in 23 hours, or was voided. A void one is not owed.",
    "cancelled": "Their subscription was cancelled in Stripe.",
    "paused": "Their subscription is paused in Stripe.",
    "disputed": "They have disputed a payment with their bank.",
}
_HOW_TO_RESUME = "from their pay page, or by adding, switching on or upgrading to a paid relay"


@dataclass(frozen=True)
class TenantSummary:
    account: Account
    why: str | None
    ends_when: list[str]
    balance: int
    periods: list[PeriodStatement]  # the latest few, oldest first
    work_error: str | None  # why their passes keep failing


def read_summary(tx: Tx, config: Config, pubkey: str) -> TenantSummary:
    account = load_account(tx, pubkey)
    present = present_period(tx, config, account)
    return TenantSummary(
        account=account,
        why=why(config, account, tx.now),
        ends_when=steps_to_restore(config, account, tx.now),
        periods=[*ended_periods(tx, config, pubkey)[-PERIODS_SHOWN:], *([present] if present else [])],
        balance=funds_of(account).total,
        work_error=tenant_work(tx, pubkey).error,
    )


def standing_of(tenant: Tenant) -> str:
    if tenant.suspended_at is not None:
        return "suspended"
    return "good" if tenant.past_due_at is None else "past_due"


def why(config: Config, account: Account, now: int) -> str | None:
    tenant = account.tenant
    if tenant.suspended_at is None:
        at = deadlines.deadline(config, account)
        owed = _named(deadlines.debts(config, account))
        return None if at is None else f"They are suspended at {format_time(at)} unless they pay {owed}."
    if tenant.suspension_cause in _WHY:
        return _WHY[tenant.suspension_cause]
    overdue = deadlines.overdue_invoices(config, account, now)
    return f"They did not pay {_named(overdue)} in time." if overdue else "An invoice was overdue."


def steps_to_restore(config: Config, account: Account, now: int) -> list[str]:
    """All that must happen before a suspension ends."""
    tenant = account.tenant
    if tenant.suspended_at is None:
        return []
    needs = [
        f"They pay {_named([each])}, or you settle or void it."
        for each in deadlines.overdue_invoices(config, account, now)
    ]
    if tenant.suspension_cause == "overdue":
        return needs or ["Nothing is overdue now: the daemon restores them in a moment."]
    if tenant.suspension_cause == "paused":
        return [*needs, "You resume their subscription in Stripe."]
    first = account.first_invoice
    if tenant.resuming_since is None:
        is_unpaid = tenant.suspension_cause == "first_invoice"
        means = ", or with a new wallet, card, deposit or gift" if is_unpaid else ""
        needs.append(f"They resume: {_HOW_TO_RESUME}{means}.")
    elif first and first.is_owed:
        return [*needs, f"They pay {_named([first])}, which opens their new subscription, or you settle it."]
    if config.mode.bills_in_advance:
        instead = (
            " Winning the dispute does instead of both." if tenant.suspension_cause == "disputed" else ""
        )
        needs.append(f"They pay the first invoice of a new subscription.{instead}")
    return needs


def _named(invoices: list[Invoice]) -> str:
    return " and ".join(
        f"{each.id} ({format_amount(each.amount_remaining, each.currency)})" for each in invoices
    )
