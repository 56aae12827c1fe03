"""This month's usage so far, and what the tenant's next invoice will come to."""

from collections import Counter
from dataclasses import dataclass, replace

from caravel_billing.base.clock import add_months, month_start
from caravel_billing.base.money import minor_units
from caravel_billing.config import Config
from caravel_billing.core.fair_bill.price_changes import coming_changes, own_plan
from caravel_billing.core.fair_bill.price_history import load_price_history
from caravel_billing.core.fair_bill.service_record import load_service_record
from caravel_billing.core.fair_bill.wanted import wanted_items
from caravel_billing.core.fair_bill.worth import terms_at
from caravel_billing.core.invoices.tax import taxed_lines, with_tax
from caravel_billing.core.selling.arrears import next_window
from caravel_billing.core.tenants.account import Account, load_account
from caravel_billing.core.tenants.tax_terms import rate_for
from caravel_billing.core.usage import rating
from caravel_billing.core.usage.pools import OVERAGE, name_of
from caravel_billing.core.usage.statements import latest_statement, unbilled_overdraft_microcents
from caravel_billing.store.transaction import Tx
from caravel_billing.store.usage_records import Accrual, Use, accruals, uses


@dataclass(frozen=True)
class Charge:
    relay: str
    subdomain: str
    meter: str
    amount_microcents: int
    credits: int  # drawn from the relay's pool, rounded


@dataclass(frozen=True)
class NextInvoice:
    """Before the balance is spent on it, and without prorations."""

    at: int
    amount: int
    total: int  # with any tax on top


@dataclass(frozen=True)
class Estimate:
    period_start: int
    period_end: int
    charges: list[Charge]
    total: int  # of the charges
    unbilled: int  # what a statement would bill now: without what is prepaid, with tax and what was carried
    next_invoice: NextInvoice | None


def estimate(tx: Tx, config: Config, pubkey: str) -> Estimate:
    account, month = load_account(tx, pubkey), month_start(tx.now)
    tallies = tx.find(
        Use,
        uses.c.tenant == pubkey,
        (uses.c.month == month) | (uses.c.charged_microcents > uses.c.stated_microcents),
    )
    accruing = tx.find(Accrual, accruals.c.tenant == pubkey)
    microcents, microcredits = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
    for use in tallies:
        if use.month == month:
            microcents[use.relay, use.meter] += use.charged_microcents
            microcredits[use.relay, use.meter] += use.microcredits
    for accrual in accruing:
        if accrual.day >= month:
            microcents[accrual.relay, accrual.meter] += accrual.microcents
    overages = {
        pool.id: rating.overage_microcents(config, pool)
        for pool in account.pools
        if pool.balance_microcredits < 0
    }
    microcents.update({(pool_id, OVERAGE): amount for pool_id, amount in overages.items()})

    previous = latest_statement(tx, pubkey)
    overdrawn = max(0, unbilled_overdraft_microcents(tx, pubkey) + sum(each.microcents for each in accruing))
    to_bill = (
        sum(use.charged_microcents - use.stated_microcents - use.prepaid_microcents for use in tallies)
        + sum(overages.values())
        + (previous.carried_microcents if previous else 0)
    )
    hourly = sum(use.prepaid_microcents for use in tallies) + sum(each.microcents for each in accruing)
    taxable = minor_units(hourly + to_bill)
    tax = with_tax(config, account.tenant, taxable).total - taxable
    return Estimate(
        period_start=month,
        period_end=add_months(month, 1),
        charges=[
            Charge(
                relay,
                name_of(config, account, relay),
                meter,
                amount,
                rating.whole_credits(microcredits[relay, meter]),
            )
            for (relay, meter), amount in sorted(microcents.items())
        ],
        total=minor_units(microcents.total()),
        unbilled=max(0, minor_units(overdrawn + to_bill) + tax),
        next_invoice=next_invoice(tx, config, account),
    )


def next_invoice(tx: Tx, config: Config, account: Account) -> NextInvoice | None:
    if window := next_window(tx, config, account):  # as it will be if nothing changes
        lines = taxed_lines(window.lines, rate_for(config, account.tenant))
        total = sum(line.amount + line.tax for line in lines)
        return NextInvoice(window.end, sum(line.amount for line in lines), total) if total else None
    tenant, current = account.tenant, account.subscription
    priced = (
        each for each in account.relays if each.switched_on and own_plan(config, tenant, each.plan).amount
    )
    begins_at = min(filter(None, map(tenant.free_until, priced)), default=None)
    renews_at = current.period_end if current else begins_at
    if renews_at is None:
        return None
    if (tenant.trial_ends_at or 0) <= renews_at:
        tenant = replace(tenant, trial_state="over")
    relays = [
        replace(each, prepaid_state="over") if (each.paid_until or 0) <= renews_at else each
        for each in account.relays
    ]
    if not (wanted := wanted_items(config, tenant, relays)):
        return None
    prices = {plan: own_plan(config, tenant, plan).amount for plan in wanted}
    if tenant.next_interval == "month":
        prices_then = (load_price_history(tx, config), load_service_record(tx, tenant))
        terms = (terms_at(*prices_then, plan, renews_at, "month") for plan in wanted)
        prices |= {plan.id: plan.amount for plan in terms if plan}
    else:
        coming = (each for each in coming_changes(tx, config, account) if each.applies_at <= renews_at)
        prices |= {change.plan: change.new_amount for change in coming}
    amounts = [prices[plan] * count for plan, count in wanted.items()]
    return NextInvoice(renews_at, sum(amounts), with_tax(config, tenant, *amounts).total)
