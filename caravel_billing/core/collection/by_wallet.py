"""Collecting from the tenant's own wallet. No answer means unknown, and unknown means wait."""

from functools import partial

from caravel_billing.base.clock import HOUR, MINUTE
from caravel_billing.config import Config
from caravel_billing.core.collection import outages, quote_lookups, quotes, unknown_payments
from caravel_billing.core.invoices.attempts import end_attempt
from caravel_billing.core.invoices.mirror import fresh_invoice
from caravel_billing.core.invoices.reading import get_invoice
from caravel_billing.core.tenants.account import Account
from caravel_billing.core.tenants.pass_context import PassContext, Step
from caravel_billing.gateways.lightning import PayOutcome, PayReply
from caravel_billing.gateways.payment_verifier import Paid
from caravel_billing.store.records import Attempt, Invoice, Quote, Tenant
from caravel_billing.store.transaction import Tx

MAX_ASKS = 3  # a bolt11 can be paid only once, so asking again after a crash is safe
NO_ANSWER = "it did not answer"
TURNED_AWAY = "its nostr relay turned us away for an hour"
NEVER_ARRIVED = "it said that it had paid, but the payment never arrived"


async def begin(context: PassContext, invoice: Invoice) -> bool:
    """Stores a quote and its attempt. False when the tenant has no wallet."""
    if context.tenant.nwc_url_encrypted is None:
        return False
    context.services.vault.open(context.tenant.nwc_url_encrypted)  # a lost key is the operator's trouble
    quote = await quotes.mint_for(context.services, context.account, invoice, "auto")

    def store(tx: Tx) -> None:
        quotes.watch(tx, quote)
        tx.add(Attempt(tx.new_id("att_"), context.pubkey, invoice.id, "wallet", quote.payment_hash, tx.now))

    await context.write(store)
    return True


def next_step(config: Config, account: Account, attempt: Attempt, now: int) -> Step:
    quote = next((each for each in account.quotes if each.payment_hash == attempt.target), None)
    if quote is None:
        return Step(f"end the wallet's attempt on {attempt.invoice_id}", partial(_give_up, attempt, None))
    # Some wallets ignore the expiry asked for. Their quote stays watched after we have moved on.
    patience = max(HOUR, config.lightning.auto_quote_ttl + MINUTE)
    give_up_at = min(quote_lookups.expiry_with_margin(quote), attempt.started_at + patience)
    has_wallet = account.tenant.nwc_url_encrypted and account.tenant.wallet_locked_since is None
    may_ask = not attempt.answered and attempt.asks < MAX_ASKS and has_wallet
    if may_ask and now < min(quote.expires_at, give_up_at):
        invoice = account.invoice(attempt.invoice_id)
        due_at = min((invoice and invoice.round_waits_until) or 0, quote.expires_at)
        return Step(f"ask the wallet to pay {attempt.invoice_id}", partial(_ask, attempt, quote), due_at)
    summary = f"stop waiting for the wallet to pay {attempt.invoice_id}"
    return Step(summary, partial(_give_up, attempt, quote), give_up_at)


async def _ask(attempt: Attempt, quote: Quote, context: PassContext) -> None:
    invoice = await fresh_invoice(context, attempt.invoice_id)
    sealed = context.tenant.nwc_url_encrypted
    if invoice is None or invoice.processing or sealed is None:
        return
    nwc_url = context.services.vault.open(sealed)
    await context.write(Tx.change, Attempt, attempt.id, asks=attempt.asks + 1)
    with context.job.waiting():
        reply = await context.services.tenant_wallets.pay(nwc_url, quote.bolt11)
    await context.write(_note_reply, attempt, reply)


def _note_reply(tx: Tx, attempt: Attempt, reply: PayReply) -> None:
    # A refusal speaks for its own request alone: an earlier one may still be paying.
    if reply.outcome is PayOutcome.REFUSED and attempt.asks == 0:
        _fail(tx, attempt, reply.reason)
        unknown_payments.presume_unpaid(tx, attempt.target)
        return
    if reply.outcome is PayOutcome.TURNED_AWAY and attempt.asks == 0:
        _note_turned_away(tx, attempt)
        return
    reason = NEVER_ARRIVED if reply.outcome is PayOutcome.CLAIMS_PAID else reply.reason
    tx.change(Attempt, attempt.id, answered=True, reason=reason)
    tx.change(Quote, attempt.target, check_at=tx.now)


def _note_turned_away(tx: Tx, attempt: Attempt) -> None:
    """The wallet is not to blame. But the tenant chose that nostr relay, so it buys an hour and no more."""
    invoice = get_invoice(tx, attempt.invoice_id)
    retry_at = outages.retry_at(tx.now - (invoice.round_started_at or 0), tx.now)
    tx.change(Attempt, attempt.id, asks=0)
    tx.change(Invoice, invoice.id, round_waits_until=retry_at)
    if retry_at is None:
        end_attempt(tx, attempt, "failed", TURNED_AWAY)
        unknown_payments.presume_unpaid(tx, attempt.target)
        tx.change(Invoice, invoice.id, wallet_failure=TURNED_AWAY, round_step="card")


async def _give_up(attempt: Attempt, quote: Quote | None, context: PassContext) -> None:
    if not attempt.asks:  # no one was given the bolt11
        await context.write(unknown_payments.presume_unpaid, attempt.target)
    elif quote and isinstance(await quote_lookups.look_up(quote, context), Paid):
        return
    invoice = context.account.invoice(attempt.invoice_id)
    if invoice and context.account.waits_until(invoice) <= context.now:
        await context.write(_fail, attempt, (attempt.reason or NO_ANSWER) if attempt.asks else None)


def _fail(tx: Tx, attempt: Attempt, reason: str | None) -> None:
    """Without a reason the wallet was never asked: it is not to blame, and gets a new quote."""
    end_attempt(tx, attempt, "failed", reason)
    if reason is not None:
        tx.change(Tenant, attempt.tenant, nwc_error=reason)
        tx.change(Invoice, attempt.invoice_id, wallet_failure=reason, round_step="card")
