"""Gives a subscription the tax that its tenant is to bear, from a renewal on.

Stripe taxes a proration at the subscription's rate of that moment. So the rate changes only between periods,
while the renewal is a draft, and all that is billed or credited for one period bears one rate.
"""

from collections.abc import Iterator
from functools import partial

import structlog
from sqlalchemy import select

from caravel_billing.base.clock import DAY, MINUTE
from caravel_billing.base.tax_rate import TaxRate
from caravel_billing.config import Config
from caravel_billing.core.invoices.mirror import read_invoice, read_invoices
from caravel_billing.core.invoices.stripe_tax import rate_ids
from caravel_billing.core.subscriptions import mirror
from caravel_billing.core.tenants.account import Account
from caravel_billing.core.tenants.pass_context import PassContext, Step
from caravel_billing.core.tenants.tax_terms import rate_for
from caravel_billing.gateways.stripe.values import RemoteSubscription, StripeRefused
from caravel_billing.store.records import Invoice, Subscription, tenants
from caravel_billing.store.transaction import Tx
from caravel_billing.work import queue

log = structlog.get_logger()

LOOK_AFTER_SECONDS = 10 * MINUTE  # for a renewal whose webhook is lost; Stripe finalises it after an hour
_RECORDED = "tax_rate"  # the setting that holds the rate with which a daemon last started


def record_tax_rate(tx: Tx, config: Config) -> None:
    """If it has changed, each subscriber gets a pass, which sets the time to look for their renewal."""
    rate = rate_for(config, None)
    if (key := rate.key if rate else "") != (tx.setting(_RECORDED) or ""):
        tx.put_setting(_RECORDED, key)
        subscribed = select(tenants.c.pubkey).where(tenants.c.stripe_subscription_id.is_not(None))
        queue.mark_due(tx, queue.TENANT, tx.execute(subscribed).scalars().all())


def steps(config: Config, account: Account) -> Iterator[Step]:
    current = account.subscription
    if (
        current is None
        or current.status not in ("active", "past_due", "trialing")
        or current.collection_paused
    ):
        return
    draft = _renewal_draft(account, current)
    if _is_right(config, account, current) and not (draft and _is_taxed_twice(draft)):
        return
    summary, change = f"change the tax of {current.id}", partial(_change, current)
    if draft and (current.tax_tried_at or 0) < draft.created_at:
        yield Step(summary, change)
    elif (current.tax_tried_at or 0) < current.period_end:
        yield Step(summary, change, current.period_end + LOOK_AFTER_SECONDS)


async def for_new_subscription(context: PassContext, *, is_resumed: bool) -> tuple[list[str], TaxRate | None]:
    """The ids of its default rates, and ours if that is one. A rate added in Stripe replaces ours."""
    last = await mirror.latest_subscription(context)
    if last and last.tax_rates:
        return list(last.tax_rates), None
    # The rest of an earlier period bears what that period bore.
    rate = last.own_tax if last and is_resumed else rate_for(context.config, context.tenant)
    ids = await rate_ids(context.services, rate)
    return ids, rate if ids else None


def _wanted(config: Config, account: Account, current: Subscription) -> TaxRate | None:
    return None if current.has_foreign_tax else rate_for(config, account.tenant)


def _is_right(config: Config, account: Account, current: Subscription) -> bool:
    wanted = _wanted(config, account, current)
    return current.own_tax == (wanted.key if wanted else None)


def _is_taxed_twice(draft: Invoice) -> bool:
    return any(len({tax["is_own"] for tax in line.get("taxes", ())}) > 1 for line in draft.lines)


def _renewal_draft(account: Account, current: Subscription) -> Invoice | None:
    drafts = (
        each for each in reversed(account.invoices) if (each.status, each.reason) == ("draft", "renewal")
    )
    return next((each for each in drafts if each.subscription_id == current.id), None)


async def _change(known: Subscription, context: PassContext) -> None:
    remote = await mirror.read_subscription(context, known.id)
    await read_invoices(context, since=min(known.period_end, context.now) - DAY)
    current = context.account.subscription
    draft = _renewal_draft(context.account, known)
    if (
        remote
        and current
        and current.ended_at is None
        and not _is_right(context.config, context.account, current)
    ):
        try:
            if draft or current.period_end <= context.now:  # else this period is invoiced, and keeps its rate
                await _set_rates(context, current, remote, draft)
        except StripeRefused as error:  # most likely the draft has been finalised, so the next one is tried
            log.warning("tax_not_changed", subscription=known.id, reason=str(error))
    tried_at = max(context.now, draft.created_at if draft else 0)
    await context.write(Tx.change, Subscription, known.id, tax_tried_at=tried_at)


async def _set_rates(
    context: PassContext, current: Subscription, remote: RemoteSubscription, draft: Invoice | None
) -> None:
    """The subscription comes last, so that after a crash all of this is asked for again."""
    wanted, rates = _wanted(context.config, context.account, current), context.services.stripe.tax_rates
    ours = await rate_ids(context.services, wanted)
    if wanted and not ours:
        return
    ids = [*remote.tax_rates, *ours]
    if draft:
        if ours and remote.own_tax is None:
            await _drop_untaxed_prorations(context, current, draft)
        await rates.set_on_draft(draft.id, ids, key=context.new_key())
        await read_invoice(context, draft.id)
    await rates.set_on_subscription(current.id, ids, key=context.new_key())
    await mirror.read_subscription(context, current.id)


async def _drop_untaxed_prorations(context: PassContext, current: Subscription, draft: Invoice) -> None:
    """They are of a period that bore no tax. The comparison bills or credits the same, without any."""
    await context.write(Tx.change, Subscription, current.id, comparison_due=True)
    for item_id, line in (await context.services.stripe.tax_rates.untaxed_prorations(draft.id)).items():
        is_on_record = line.period_start >= context.tenant.created_at
        if is_on_record and line.price_id not in current.foreign_prices.values():
            await context.services.stripe.remove_line(item_id)
