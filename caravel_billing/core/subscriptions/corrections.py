"""Books in Stripe the difference between what an ended period was billed and what it was worth."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import structlog

from caravel_billing.base.clock import DAY
from caravel_billing.config import Config
from caravel_billing.core.fair_bill import booking, periods
from caravel_billing.core.fair_bill.comparison import CORRECTION
from caravel_billing.core.fair_bill.periods import Standing
from caravel_billing.core.invoices.mirror import read_invoices
from caravel_billing.core.invoices.saving import save_invoice
from caravel_billing.core.subscriptions import customers, mirror
from caravel_billing.core.subscriptions.drafts import add_line, line_purpose, own_draft
from caravel_billing.core.tenants.account import Account, get_tenant
from caravel_billing.core.tenants.pass_context import PassContext, Step
from caravel_billing.core.tenants.tax_terms import rate_for
from caravel_billing.gateways.invoice_backend import Line
from caravel_billing.gateways.stripe.values import BalanceChange, StripeNotFound
from caravel_billing.store.records import Invoice, Subscription, Tenant
from caravel_billing.store.transaction import Tx
from caravel_billing.work import intents

log = structlog.get_logger()


def steps(account: Account) -> Iterator[Step]:
    for subscription in account.subscriptions:
        if subscription.comparison_due:
            yield Step(
                f"compare what {subscription.id} billed with its worth", partial(_compare, subscription)
            )


async def _compare(subscription: Subscription, context: PassContext) -> None:
    """Books one difference, and is asked again until Stripe's own records show that none is left."""
    has_ended, stripe = subscription.ended_at is not None, context.services.stripe
    if subscription.status == mirror.MISSING:
        await context.write(Tx.change, Subscription, subscription.id, comparison_due=False)
        return
    if has_ended:
        since = min(subscription.period_end, subscription.ended_at or 0) - mirror.LOOK_BACK_SECONDS
    elif off := await context.write(_close_periods, context.config, subscription.id, None):
        since = off.closed.start - DAY
        await mirror.read_subscription(context, subscription.id)  # someone may have added an item
    else:
        return  # an ordinary month, which costs no request
    await read_invoices(context, since=max(0, since))
    changes = None
    if customer_id := context.tenant.stripe_customer_id:
        with suppress(StripeNotFound):
            changes = await stripe.balance_changes(customer_id)
            if has_ended:
                await _drop_prorations(context, customer_id, subscription)

    def close(tx: Tx) -> Standing | None:
        if get_tenant(tx, context.pubkey, lock=True).stripe_customer_id != customer_id:
            return None  # what was read is of a customer who has since been deleted
        return _close_periods(tx, context.config, subscription.id, changes)

    if off := await context.write(close):
        await _book(off, context)


async def _drop_prorations(context: PassContext, customer_id: str, subscription: Subscription) -> None:
    """No invoice is sure to take up those of an ended subscription, so the comparison replaces them."""
    for item_id, line in (await context.services.stripe.pending_lines(customer_id)).items():
        is_ours = (
            line.subscription_id == subscription.id
            and line.price_id not in subscription.foreign_prices.values()
        )
        if is_ours and line.proration:
            await context.services.stripe.remove_line(item_id)


def _note_uncredited(
    tx: Tx, config: Config, subscription: Subscription, changes: Sequence[BalanceChange]
) -> None:
    """A negative invoice counts only if Stripe's own records show that the customer got its total."""
    customer_id = get_tenant(tx, subscription.tenant).stripe_customer_id
    by_stripe = [change for change in changes if change.reference is None]
    for invoice in tx.of_tenant(Invoice, subscription.tenant):
        total = sum(line["amount"] + line.get("tax", 0) for line in invoice.lines)
        is_credited = any(each.invoice_id == invoice.id or each.credit == -total for each in by_stripe)
        if total < 0 and (invoice.status, invoice.customer) == ("paid", customer_id) and not is_credited:
            save_invoice(tx, config, invoice, replace(invoice, credit_used=0))


def _close_periods(
    tx: Tx, config: Config, subscription_id: str, changes: Sequence[BalanceChange] | None
) -> Standing | None:
    """Gives the first period that is off. `changes` is None where nothing was read afresh from Stripe."""
    subscription = tx.get(Subscription, subscription_id)
    assert subscription
    if changes is not None:
        _note_uncredited(tx, config, subscription, changes)
    if changes and changes[0].credit_after != get_tenant(tx, subscription.tenant).stripe_credit:
        tx.change(Tenant, subscription.tenant, credit_unverified=True)  # a correction's answer was lost
    for standing in periods.standings(tx, config, subscription):
        closed = standing.closed
        references = {CORRECTION + closed.id}
        if closed.ended_at == subscription.ended_at:
            references.add(f"unserved:{subscription_id}")  # as version 0.1.0 marked its credit
        if credits := [each.credit - each.tax for each in changes or () if each.reference in references]:
            standing = replace(standing, closed=replace(closed, credited=sum(credits)))
            booking.match_credit_notes(tx, config, standing)
        for change in changes or ():
            if change.reference in references:
                booking.note_tax_credit(tx, change.id, standing, change.credit - change.tax)
        standing = booking.with_coupons_repaid(tx, config, standing)
        tx.put_all([standing.closed])
        if standing.comparison.difference:
            return standing
    tx.change(Subscription, subscription_id, comparison_due=False)
    return None


async def _book(standing: Standing, context: PassContext) -> None:
    """On the subscription's draft if there is one; else on the balance, or on an invoice of its own."""
    closed, amount = standing.closed, standing.comparison.difference
    line = booking.correction(context.config, standing)
    drafts = (each for each in context.account.invoices if each.status == "draft" and not each.prepared)
    draft = next((each for each in drafts if each.subscription_id == closed.subscription_id), None)
    log.info("period_corrected", tenant=context.pubkey, period=closed.id, amount=amount)
    if await _repeat_unanswered(standing, line, context):
        return
    if draft and draft.customer and _fits(line, draft):
        await add_line(context, draft.customer, draft.id, line)
    elif amount < 0 or standing.is_paused or standing.takes_credit_back:
        await _change_balance(standing, line, context)
    else:
        create = partial(
            own_draft, context, str(line.reference), "Correction of an earlier period", since=closed.start
        )
        if not (line.keeps_tax or line.taxes):
            line = line.at_rate(rate_for(context.config, context.tenant))
        made = await customers.with_customer(context.services, context.pubkey, create)
        await add_line(context, made.customer_id, made.id, line)


async def _repeat_unanswered(standing: Standing, line: Line, context: PassContext) -> bool:
    """A request that got no answer may yet arrive, so the correction must not take another way as well."""
    read = context.services.db.read
    if await read(intents.is_unanswered, str(line.reference)):
        await _change_balance(standing, line, context)
        return True
    for draft in (each for each in context.account.invoices if each.status == "draft"):
        is_on_its_way = await read(intents.is_unanswered, line_purpose(draft.id, line))
        if is_on_its_way and draft.customer:
            await add_line(context, draft.customer, draft.id, line)
            return True
    return False


def _fits(line: Line, draft: Invoice) -> bool:
    if line.tax_rates:
        return True
    # A line with no rate takes the draft's. And where Stripe works out the tax, it takes no negative line.
    would_be_taxed = line.keeps_tax and any(Line(**each).own_rate for each in draft.lines)
    return line.tax >= 0 and not would_be_taxed


async def _change_balance(standing: Standing, line: Line, context: PassContext) -> None:
    closed, reference, customer_id = standing.closed, str(line.reference), context.tenant.stripe_customer_id
    terms = {
        "customer_id": customer_id,
        "amount": -line.amount,
        "tax": -line.tax,
        "description": line.description,
    }
    add = partial(context.services.stripe.add_credit, reference=reference)

    def in_stripe(tx: Tx) -> None:
        intents.forget(tx, reference)
        tx.change(Tenant, closed.tenant, credit_unverified=True)

    with suppress(StripeNotFound):
        if customer_id:
            await intents.create_once(context, reference, terms, add)
            await context.write(in_stripe)
            return
    await context.write(booking.settle_in_cash, context.config, standing)  # their customer has been deleted
