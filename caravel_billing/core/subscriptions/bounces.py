"""Stripe voids an invoice whose bank debit has failed. That forgives nothing, so it is invoiced again."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from caravel_billing.base.clock import DAY, dates_in_words
from caravel_billing.config import Config
from caravel_billing.core.collection import deadlines
from caravel_billing.core.invoices.mirror import read_invoices
from caravel_billing.core.invoices.replacements import AGAIN, lines_to_repeat
from caravel_billing.core.invoices.saving import save_invoice
from caravel_billing.core.subscriptions import cancellation, customers, drafts, mirror
from caravel_billing.core.tenants.account import Account
from caravel_billing.core.tenants.pass_context import PassContext, Step
from caravel_billing.gateways.invoice_backend import Line
from caravel_billing.store.records import FOR_A_PERIOD, Invoice
from caravel_billing.store.transaction import Tx


def steps(account: Account) -> Iterator[Step]:
    for invoice in account.bounced:
        if not _awaits_resumption(account, invoice):
            yield Step(f"replace invoice {invoice.id}, whose debit failed", partial(_replace, invoice))


def _awaits_resumption(account: Account, bounced: Invoice) -> bool:
    """A suspended tenant's first invoice takes its subscription with it, and a paused one is left alone."""
    current = account.subscription
    return (
        bounced.opens_subscription_of(account.tenant) and current is not None and current.status == "paused"
    )


async def _replace(bounced: Invoice, context: PassContext) -> None:
    await read_invoices(context, since=bounced.created_at - DAY)
    if all(each.id != bounced.id for each in context.account.bounced):
        return
    await mirror.read_subscription(context, str(bounced.subscription_id))
    account, lines = context.account, lines_to_repeat(bounced)
    if _awaits_resumption(account, bounced):
        return
    is_served = account.tenant.suspended_at is None and deadlines.is_served_on_trust(context.config, account)
    only_asked = bounced.opens_subscription_of(account.tenant) and not is_served
    live = {each.id for each in account.subscriptions if each.ended_at is None}
    has_ended = bounced.reason in FOR_A_PERIOD and bounced.subscription_id not in live
    amount = sum(line.amount for line in lines)
    if only_asked or has_ended or amount <= 0:
        await context.write(_withdraw, context.config, bounced, starts_anew=only_asked)
        return
    reference, start, end = AGAIN + bounced.id, bounced.period_start, bounced.period_end
    text = f"{dates_in_words(start, end)}: invoiced again, as the bank debit failed"
    create = partial(drafts.own_draft, context, reference, text, since=bounced.created_at)
    draft = await customers.with_customer(context.services, context.pubkey, create)
    line = _with_tax_of(lines, Line(text, amount, start, end, reference=reference))
    await drafts.add_line(context, draft.customer_id, draft.id, line)


def _with_tax_of(lines: list[Line], again: Line) -> Line:
    """One line has one rate, that of the largest. Where others had another, the total stays what it was."""
    again = replace(again, tax_rates=next((line.tax_rates for line in lines if line.tax_rates), []))
    if not any(line.own_rate for line in lines):
        return again
    largest = max(lines, key=lambda line: line.amount)
    rate, total = largest.own_rate, sum(line.amount + line.tax for line in lines)
    if any(line.own_rate != rate for line in lines):
        tax = replace(rate, included=True).tax_in(total) if rate and not rate.included else 0
        again = replace(again, amount=total - tax)
    return replace(again, tax_rates=largest.tax_rates).at_rate(rate)


def _withdraw(tx: Tx, config: Config, bounced: Invoice, *, starts_anew: bool) -> None:
    """The comparison bills whatever was served. One who has not been served gets a new subscription."""
    save_invoice(tx, config, bounced, replace(bounced, withdrawn=True))
    if starts_anew:
        cancellation.give_up(tx, bounced.tenant)
