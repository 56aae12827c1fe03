"""Bolt11s from the operator's wallet, at a locked rate, and watching them until they are paid or dead."""

from collections.abc import Iterator
from functools import partial

from caravel_billing.clock import DAY, HOUR, MINUTE
from caravel_billing.collection import payments, troubles
from caravel_billing.config import Config
from caravel_billing.credit.receiving import receive_deposit
from caravel_billing.errors import Refused
from caravel_billing.gateways.lightning import Settlement, WalletUnavailable
from caravel_billing.invoices.reading import get_invoice
from caravel_billing.money import sats_for
from caravel_billing.parts import Parts
from caravel_billing.store.records import Invoice, Quote, QuoteKind
from caravel_billing.store.transaction import Tx
from caravel_billing.tenants.account import Account, get_tenant, load_account
from caravel_billing.tenants.turn import Step, Turn
from caravel_billing.work.queue import mark_tenant_due

MIN_POLL_SECONDS = 2
MAX_POLL_SECONDS = 5 * MINUTE
LATE_CHECKS = (HOUR, DAY)  # after its expiry: a payment in flight can settle late, and a wallet can lag


def dead_at(quote: Quote) -> int:
    """Its expiry, and a margin for clocks that differ and for a payment that began just in time."""
    return quote.expires_at + min(30, (quote.expires_at - quote.created_at) // 10) + 1


def is_open(quote: Quote) -> bool:
    """It may have been paid without our knowing."""
    return quote.paid_at is None and (quote.checked_at or 0) < dead_at(quote)


def next_check(quote: Quote, now: int) -> int | None:
    """Polls back off with age, since nostr relays ban busy clients."""
    end = dead_at(quote)
    if now < end:
        age = now - quote.created_at
        longest = MAX_POLL_SECONDS if age < DAY else HOUR
        return min(now + max(MIN_POLL_SECONDS, min(age // 2, longest)), end)
    return next((end + delay for delay in LATE_CHECKS if end + delay > now), None)


def steps(account: Account) -> Iterator[Step]:
    for quote in account.quotes:
        yield Step(f"look up quote {quote.payment_hash}", partial(look_up, quote), quote.check_at or 0)


async def mint(
    parts: Parts, *, tenant: str, invoice_id: str | None, amount: int, kind: QuoteKind, description: str
) -> Quote:
    """A quote that is not yet stored, and so must not yet be shown. Raises `Unavailable`."""
    lightning = parts.config.lightning
    async with troubles.watching(parts):
        price = await parts.rates.price()
        amount_sats = sats_for(amount, price, parts.config.billing.currency)
        bolt11 = await parts.operator_wallet.make_invoice(
            amount_sats=amount_sats,
            description=f"{parts.config.nostr.name}: {description}",
            expiry_seconds=lightning.auto_quote_ttl if kind == "auto" else lightning.manual_quote_ttl,
        )
        now = parts.clock.now()
        if bolt11.amount_msats != amount_sats * 1000:
            raise WalletUnavailable(
                f"The operator's wallet made a bolt11 for {bolt11.amount_msats} msats, "
                f"not {amount_sats} sats."
            )
        if bolt11.expires_at <= now:
            raise WalletUnavailable(
                "The operator's wallet made a bolt11 that has expired: check both clocks."
            )
    return Quote(
        payment_hash=bolt11.payment_hash,
        tenant=tenant,
        invoice_id=invoice_id,
        kind=kind,
        bolt11=bolt11.text,
        amount=amount,
        amount_sats=amount_sats,
        rate=str(price),
        created_at=now,
        expires_at=bolt11.expires_at,
        check_at=now + MIN_POLL_SECONDS,
    )


async def mint_for(parts: Parts, invoice: Invoice, kind: QuoteKind) -> Quote:
    return await mint(
        parts,
        tenant=invoice.tenant,
        invoice_id=invoice.id,
        amount=invoice.amount_remaining,
        kind=kind,
        description=f"invoice {invoice.id}",
    )


def watch(tx: Tx, quote: Quote) -> None:
    if not tx.add_new(quote):
        raise WalletUnavailable("The operator's wallet gave a bolt11 that it had given before.")
    troubles.is_over(tx, troubles.WALLET, troubles.RATES)
    mark_tenant_due(tx, quote.tenant, (quote.check_at or 0) * 1000)


async def manual_quote(parts: Parts, invoice_id: str) -> Quote:
    """A quote to show. The same one is given while it has time left, however many ask."""
    async with parts.locks.hold(f"quote {invoice_id}"):
        invoice, quote = await parts.db.read(_shown_quote, invoice_id)
        if quote:
            return quote
        return await parts.db.write(_show, await mint_for(parts, invoice, "manual"), invoice_id)


async def look_up(quote: Quote, turn: Turn) -> bool:
    """Asks the operator's wallet, which alone can say that a quote was paid."""
    asked_at = turn.now
    async with troubles.watching(turn.parts):
        settlement = await turn.parts.operator_wallet.lookup(quote.payment_hash)
    await turn.write(_note, turn.config, quote.payment_hash, asked_at, settlement)
    return settlement is not None


async def any_was_paid(turn: Turn, invoice_id: str) -> bool:
    """Looks up the invoice's open quotes."""
    for quote in turn.account.quotes:
        if quote.invoice_id == invoice_id and is_open(quote) and await look_up(quote, turn):
            return True
    return False


def check_soon(tx: Tx, payment_hash: str) -> None:
    """For a hint that a quote was paid. Even one that is no longer watched is looked up once more."""
    if quote := tx.get(Quote, payment_hash):
        get_tenant(tx, quote.tenant, lock=True)
        tx.change(Quote, payment_hash, check_at=tx.now)
        mark_tenant_due(tx, quote.tenant)


def _note(tx: Tx, config: Config, payment_hash: str, asked_at: int, settlement: Settlement | None) -> None:
    quote = tx.get(Quote, payment_hash)
    assert quote
    troubles.is_over(tx, troubles.WALLET)
    if quote.paid_at is not None:
        tx.change(Quote, payment_hash, check_at=None)
    elif settlement is None:
        tx.change(Quote, payment_hash, checked_at=asked_at, check_at=next_check(quote, asked_at))
    else:
        received_msats = settlement.amount_msats or quote.amount_sats * 1000
        paid = {"paid_at": tx.now, "received_msats": received_msats}
        tx.change(Quote, payment_hash, checked_at=asked_at, check_at=None, **paid)
        if quote.kind == "deposit":
            receive_deposit(tx, config, quote, received_msats)
        else:
            payments.receive(tx, quote, received_msats)


def _shown_quote(tx: Tx, invoice_id: str) -> tuple[Invoice, Quote | None]:
    invoice = get_invoice(tx, invoice_id)
    account = load_account(tx, invoice.tenant)
    if not invoice.is_owed or account.is_being_paid(invoice):
        state = "being paid" if invoice.is_owed else invoice.status
        raise Refused(
            f"Invoice {invoice_id} is {state}, so there is nothing to pay.", code="invoice-not-open"
        )
    for quote in reversed(account.quotes):
        enough_seconds = min(MINUTE, (quote.expires_at - quote.created_at) // 10)
        fits = (quote.invoice_id, quote.kind, quote.amount) == (
            invoice_id,
            "manual",
            invoice.amount_remaining,
        )
        if fits and quote.paid_at is None and quote.expires_at - tx.now > enough_seconds:
            return invoice, quote
    return invoice, None


def _show(tx: Tx, minted: Quote, invoice_id: str) -> Quote:
    get_tenant(tx, minted.tenant, lock=True)
    _, quote = _shown_quote(tx, invoice_id)  # another daemon may have been quicker
    if quote is None:
        watch(tx, minted)
    return quote or minted
