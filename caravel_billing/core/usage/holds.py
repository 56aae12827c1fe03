"""A statement for an absurd amount waits for an admin, and reaches no invoice or wallet meanwhile."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from caravel_billing.base.clock import month_name
from caravel_billing.base.money import default_amount, format_amount
from caravel_billing.config import Config
from caravel_billing.config.values import MAX_AMOUNT
from caravel_billing.core.tenants.account import Account
from caravel_billing.core.tenants.notify import alert_admins
from caravel_billing.core.tenants.pass_context import Step
from caravel_billing.store.transaction import Tx
from caravel_billing.store.usage_records import Statement, statements

LEAST_DEFAULT_LIMIT_CENTS = 100_000
DEFAULT_LIMIT_IN_PLANS = 40


def limit(config: Config) -> int:
    if config.usage.hold_above is not None:
        return config.usage.hold_above
    dearest = max((plan.amount for plan in config.plans), default=0)
    return max(
        default_amount(LEAST_DEFAULT_LIMIT_CENTS, config.billing.currency), DEFAULT_LIMIT_IN_PLANS * dearest
    )


def before_coupons(statement: Statement) -> int:
    return statement.total + sum(int(coupon["amount"]) for coupon in statement.coupons)


def fits_an_invoice(statement: Statement) -> bool:
    return max([statement.total, *(abs(int(line["amount"])) for line in statement.lines)]) <= MAX_AMOUNT


def must_hold(config: Config, statement: Statement) -> bool:
    is_too_much = before_coupons(statement) > limit(config) and not statement.released
    return is_too_much or not fits_an_invoice(statement)


def hold(tx: Tx, config: Config, statement: Statement) -> Statement:
    """Tells the admins, once. The caller stores what this gives."""
    currency, largest = config.billing.currency, max(statement.lines, key=lambda line: line["amount"])
    text = (
        f"The usage statement of {month_name(statement.month)} for tenant {statement.tenant} comes to "
        f"{format_amount(before_coupons(statement), currency)}, so it is held, and nothing is collected. "
        f"Its largest line is {format_amount(largest['amount'], currency)} for {largest['description']}.\n"
        f"- To find a wrong report: caravel-billing usage list {statement.tenant} --largest\n"
        "- To take it out: caravel-billing usage withdraw REPORT_ID\n"
        f"- To bill the statement as it is: caravel-billing statements release {statement.id}\n"
        f"- To forgive it: caravel-billing statements cancel {statement.id}"
    )
    alert_admins(tx, config, f"held:{statement.id}", text, f"/tenants/{statement.tenant}")
    return replace(statement, state="held")


def hold_issued(tx: Tx, config: Config, pubkeys: Sequence[str]) -> dict[str, int]:
    """For statements that were issued under a higher limit, or none, and have no invoice yet."""
    waiting = tx.find(Statement, statements.c.tenant.in_(pubkeys), statements.c.state == "issued")
    held = [hold(tx, config, each) for each in waiting if must_hold(config, each)]
    tx.put_all(held)
    return {"held": len(held)}


def steps(config: Config, account: Account) -> Iterator[Step]:
    """To come before whatever puts issued statements on an invoice."""
    if any(must_hold(config, each) for each in account.statements):
        yield Step("hold a statement", lambda context: context.write(hold_issued, config, [context.pubkey]))
