"""The payment order: hold, balance, wallet, card, DM. An invoice stores how far its round has come."""

from collections.abc import Awaitable, Callable, Iterator
from functools import partial

import structlog

from caravel_billing.clock import HOUR, MINUTE
from caravel_billing.collection import card, dunning, prepaid, quotes, wallet
from caravel_billing.config import Config
from caravel_billing.credit import spending
from caravel_billing.gateways.lightning import RateUnavailable, WalletUnavailable
from caravel_billing.invoices.mirror import fresh_invoice, move_invoice
from caravel_billing.store.records import Invoice, RoundStep, Tenant
from caravel_billing.store.transaction import Tx
from caravel_billing.store.vault import CannotDecrypt
from caravel_billing.tenants.account import Account, load_account
from caravel_billing.tenants.turn import Step, Turn

log = structlog.get_logger()

_OUR_TROUBLE = (WalletUnavailable, RateUnavailable, CannotDecrypt)


def holding_steps(account: Account) -> Iterator[Step]:
    """From here on Stripe does not charge by itself, so it cannot race Lightning."""
    for invoice in account.invoices:
        if invoice.status == "draft" and invoice.reason != "manual":
            yield from _draft_steps(account, invoice)
        elif invoice.status == "open" and not invoice.held and not invoice.processing:
            yield Step(f"hold invoice {invoice.id}", partial(_hold, invoice))


def _draft_steps(account: Account, invoice: Invoice) -> Iterator[Step]:
    if spending.has_credit(account) and not invoice.prepared:
        if invoice.held:
            yield Step(f"apply credit to invoice {invoice.id}", partial(prepaid.prepare_draft, invoice))
        else:
            yield Step(f"hold invoice {invoice.id}", partial(_hold, invoice))
    elif not any(each.invoice_id == invoice.id for each in account.spendings):
        yield Step(f"finalise invoice {invoice.id}", partial(_finalise, invoice))


def steps(config: Config, account: Account, now: int) -> Iterator[Step]:
    for invoice in account.owed:
        if account.is_being_paid(invoice) or (invoice.status == "open" and not invoice.held):
            continue
        if attempt := account.attempt_on(invoice.id):
            by_wallet = attempt.method == "wallet"
            yield wallet.next_step(config, account, attempt, now) if by_wallet else card.next_step(attempt)
        elif invoice.status != "uncollectible" and prepaid.covers(account, invoice):
            yield prepaid.paying_step(invoice)
        elif invoice.round_step:
            due_at = invoice.round_waits_until or 0
            yield Step(f"go on collecting invoice {invoice.id}", partial(_go_on, invoice.id), due_at)
        elif (round_at := next_round_at(config, account.tenant, invoice)) is not None:
            yield Step(f"collect invoice {invoice.id}", partial(_begin, invoice), round_at)


def next_round_at(config: Config, tenant: Tenant, invoice: Invoice) -> int | None:
    if invoice.tried_at is None:
        return 0
    if invoice.status != "open":
        return None
    if invoice.round_requested:
        return 0
    return None if tenant.suspended_at is not None else invoice.tried_at + config.billing.retry_every


def request_rounds(tx: Tx, account: Account, invoice_id: str = "") -> None:
    for invoice in account.owed:
        if invoice_id in ("", invoice.id):
            tx.change(Invoice, invoice.id, round_requested=True, round_waits_until=None)


async def _finalise(invoice: Invoice, turn: Turn) -> None:
    await move_invoice(turn, invoice, turn.provider.finalize(invoice.id, key=turn.new_key()))


async def _hold(invoice: Invoice, turn: Turn) -> None:
    await move_invoice(turn, invoice, turn.provider.hold(invoice.id, key=turn.new_key()))


async def _begin(invoice: Invoice, turn: Turn) -> None:
    afresh = {"round_requested": False, "wallet_failure": None, "card_failure": None}
    await turn.write(Tx.change, Invoice, invoice.id, round_step="wallet", round_started_at=turn.now, **afresh)


async def _go_on(invoice_id: str, turn: Turn) -> None:
    invoice = await fresh_invoice(turn, invoice_id)
    if invoice is None or invoice.processing or (invoice.status == "open" and not invoice.held):
        return
    if invoice.round_step == "notice" or invoice.status != "open":
        await turn.write(_end, turn.config, invoice)
    elif invoice.round_step == "wallet":
        await _try(turn, invoice, wallet.begin, then="card")
    else:
        await _try(turn, invoice, card.begin, then="notice")


async def _try(
    turn: Turn, invoice: Invoice, begin: Callable[[Turn, Invoice], Awaitable[bool]], then: RoundStep
) -> None:
    """Trouble on the operator's side is waited out for an hour, and is never the tenant's error."""
    waited = turn.now - (invoice.round_started_at or 0)
    try:
        try:
            if await quotes.any_was_paid(turn, invoice.id):
                return
        except WalletUnavailable:
            if waited < HOUR:
                raise
        if await begin(turn, invoice):
            return
    except _OUR_TROUBLE as error:
        log.warning("lightning_unavailable", invoice=invoice.id, reason=str(error))
        if waited < HOUR:
            pause = min(max(waited // 2, 5), 5 * MINUTE, HOUR - waited)
            await turn.write(Tx.change, Invoice, invoice.id, round_waits_until=turn.now + pause)
            return
    await turn.write(Tx.change, Invoice, invoice.id, round_step=then, round_waits_until=None)


def _end(tx: Tx, config: Config, invoice: Invoice) -> None:
    tx.change(Invoice, invoice.id, round_step=None, round_waits_until=None, tried_at=tx.now)
    account = load_account(tx, invoice.tenant)
    on_trust = invoice.opens_subscription_of(account.tenant) and dunning.is_served_on_trust(config, account)
    if on_trust and account.tenant.first_round_at is None:
        tx.change(Tenant, invoice.tenant, first_round_at=tx.now)
    dunning.note_failure(tx, config, invoice)
