"""The payment order: hold, balance, wallet, card, DM. An invoice stores how far its round has come."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import structlog

from caravel_billing.base.clock import HOUR
from caravel_billing.base.errors import Refused
from caravel_billing.config import Config
from caravel_billing.core.collection import (
    by_balance,
    by_card,
    by_wallet,
    deadlines,
    dunning,
    locked_wallets,
    outages,
    quote_lookups,
    quotes,
)
from caravel_billing.core.credit import spending
from caravel_billing.core.invoices.mirror import change_invoice, fresh_invoice
from caravel_billing.core.invoices.reading import get_invoice
from caravel_billing.core.tenants.account import Account, load_account
from caravel_billing.core.tenants.notify import notify
from caravel_billing.core.tenants.pass_context import PassContext, Step
from caravel_billing.gateways.lightning import RateUnavailable, WalletBusy, WalletUnavailable
from caravel_billing.store.records import Invoice, RoundStep, Tenant
from caravel_billing.store.transaction import Tx
from caravel_billing.store.vault import CannotDecrypt

log = structlog.get_logger()

_OUR_OUTAGES = (WalletUnavailable, RateUnavailable, CannotDecrypt)


def holding_steps(account: Account) -> Iterator[Step]:
    """Holds each of Stripe's invoices, so that Stripe does not charge the card while a wallet is paying."""
    for invoice in account.invoices:
        if invoice.status == "draft" and invoice.reason != "manual":
            # One that we made may still await its line. Finalising it would only have another made.
            due_at = 0 if invoice.lines or invoice.withdrawn else invoice.created_at + HOUR
            yield from (replace(step, due_at=due_at) for step in _draft_steps(account, invoice))
        elif invoice.status == "open" and not invoice.held and not invoice.processing:
            yield Step(f"hold invoice {invoice.id}", partial(_hold, invoice))


def _draft_steps(account: Account, invoice: Invoice) -> Iterator[Step]:
    if spending.has_credit(account) and not invoice.prepared:
        if invoice.held:
            yield Step(f"apply credit to invoice {invoice.id}", partial(by_balance.prepare_draft, invoice))
        else:
            yield Step(f"hold invoice {invoice.id}", partial(_hold, invoice))
    elif not any(each.invoice_id == invoice.id for each in account.spendings):
        yield Step(f"finalise invoice {invoice.id}", partial(_finalise, invoice))


def steps(config: Config, account: Account, now: int) -> Iterator[Step]:
    for invoice in account.owed:
        is_ours = invoice.status != "open" or invoice.held
        if is_ours and not account.is_being_paid(invoice) and (step := _step(config, account, invoice, now)):
            yield replace(step, due_at=max(step.due_at, account.waits_until(invoice)))


def _step(config: Config, account: Account, invoice: Invoice, now: int) -> Step | None:
    if attempt := account.attempt_on(invoice.id):
        if attempt.method == "card":
            return by_card.next_step(attempt)
        return by_wallet.next_step(config, account, attempt, now)
    if invoice.status != "uncollectible" and by_balance.covers(account, invoice):
        return by_balance.paying_step(invoice)
    if invoice.round_step:
        due_at = invoice.round_waits_until or 0
        return Step(f"go on collecting invoice {invoice.id}", partial(_go_on, invoice.id), due_at)
    if (round_at := next_round_at(config, account.tenant, invoice)) is not None:
        return Step(f"collect invoice {invoice.id}", partial(_begin, invoice), round_at)
    return None


def next_round_at(config: Config, tenant: Tenant, invoice: Invoice) -> int | None:
    if invoice.tried_at is None:
        return invoice.due_at or 0
    if invoice.status != "open":
        return None
    if invoice.round_requested:
        return 0
    if invoice.card_retry_at is not None:
        return invoice.card_retry_at
    is_resting = tenant.suspended_at is not None and not invoice.postponed
    return None if is_resting else invoice.tried_at + config.billing.retry_every


def request_rounds(tx: Tx, account: Account, invoice_id: str = "") -> None:
    for invoice in account.owed:
        if invoice_id in ("", invoice.id):
            tx.change(Invoice, invoice.id, round_requested=True, round_waits_until=None)


async def _finalise(invoice: Invoice, context: PassContext) -> None:
    await change_invoice(
        context, invoice, context.services.stripe.finalize(invoice.id, key=context.new_key())
    )


async def _hold(invoice: Invoice, context: PassContext) -> None:
    await change_invoice(context, invoice, context.services.stripe.hold(invoice.id, key=context.new_key()))


async def _begin(invoice: Invoice, context: PassContext) -> None:
    afresh = {
        "round_requested": False,
        "postponed": False,
        "wallet_failure": None,
        "card_failure": None,
        "card_retry_at": None,
    }
    await context.write(
        Tx.change, Invoice, invoice.id, round_step="wallet", round_started_at=context.now, **afresh
    )


async def _go_on(invoice_id: str, context: PassContext) -> None:
    invoice = await fresh_invoice(context, invoice_id)
    if invoice is None or invoice.processing or (invoice.status == "open" and not invoice.held):
        return
    if invoice.round_step == "notice" or invoice.status != "open":
        await _end(context, invoice)
    elif invoice.round_step == "wallet":
        await _try(context, invoice, by_wallet.begin, then="card")
    else:
        await _try(context, invoice, by_card.begin, then="notice")


async def _try(
    context: PassContext,
    invoice: Invoice,
    begin: Callable[[PassContext, Invoice], Awaitable[bool]],
    then: RoundStep,
) -> None:
    """Trouble on the operator's side is waited out for an hour, and is never the tenant's error."""
    waited = context.now - (invoice.round_started_at or 0)
    try:
        if await quote_lookups.may_be_paid(context, invoice.id) or await begin(context, invoice):
            return
    except WalletBusy as busy:  # a crowd takes its time, and that is no trouble
        await context.write(Tx.change, Invoice, invoice.id, round_waits_until=busy.retry_at)
        return
    except _OUR_OUTAGES as error:
        log.warning("lightning_unavailable", invoice=invoice.id, reason=str(error))
        if isinstance(error, CannotDecrypt) and context.tenant.wallet_locked_since is None:
            await context.write(locked_wallets.mark, context.services.vault, [context.pubkey])
            await context.write(locked_wallets.tell_admins, context.config, context.services.vault)
        if (retry_at := outages.retry_at(waited, context.now)) is not None:
            await context.write(Tx.change, Invoice, invoice.id, round_waits_until=retry_at)
            return
        await context.write(outages.postpone, context.config, invoice.id, error)
    await context.write(Tx.change, Invoice, invoice.id, round_step=then, round_waits_until=None)


async def _end(context: PassContext, invoice: Invoice) -> None:
    """Ends a round that collected nothing.

    No grace period may start while the tenant has no way to pay. So where Lightning is the only way, or is
    known to be down, a quote is made first. If that fails, the invoice is postponed instead.
    """
    if (
        invoice.failed_at is None
        and not invoice.postponed
        and (not context.config.mode.uses_stripe or await context.services.db.read(outages.is_ongoing))
    ):
        try:
            with suppress(Refused, WalletBusy):
                await quotes.manual_quote(context.services, invoice.id)
        except _OUR_OUTAGES as error:
            await context.write(outages.postpone, context.config, invoice.id, error)
    await context.write(_note_end, context.config, invoice.id)


def _note_end(tx: Tx, config: Config, invoice_id: str) -> None:
    invoice = get_invoice(tx, invoice_id)
    tx.change(Invoice, invoice.id, round_step=None, round_waits_until=None, tried_at=tx.now)
    account = load_account(tx, invoice.tenant)
    is_locked = account.tenant.wallet_locked_since is not None
    if (invoice.postponed or is_locked) and invoice.status == "open":
        tx.change(Invoice, invoice.id, postponed=True)
        notify(tx, invoice.tenant, "payment_postponed", invoice.id, invoice_id=invoice.id)
        return
    on_trust = invoice.opens_subscription_of(account.tenant) and deadlines.is_served_on_trust(config, account)
    if on_trust and account.tenant.first_round_at is None:
        tx.change(Tenant, invoice.tenant, first_round_at=tx.now)
    dunning.note_failure(tx, config, invoice)
