"""Watches each quote until it is paid or can no longer be, and books what the operator's wallet proves."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from decimal import Decimal
from functools import partial

from caravel_billing.base.clock import DAY, HOUR, MINUTE
from caravel_billing.base.money import microcents_for
from caravel_billing.base.priority import low_priority
from caravel_billing.config import Config
from caravel_billing.core.collection import outages, payments, unknown_payments
from caravel_billing.core.collection.quotes import MIN_POLL_SECONDS, bitcoin_price
from caravel_billing.core.credit.receiving import receive_deposit
from caravel_billing.core.tenants.account import Account, get_tenant
from caravel_billing.core.tenants.pass_context import PassContext, Step
from caravel_billing.gateways.lightning import WalletBusy, WalletUnavailable
from caravel_billing.gateways.payment_verifier import Paid, Unknown, Unpaid, Verdict, VerificationRequest
from caravel_billing.store.records import Payment, Quote
from caravel_billing.store.transaction import Tx
from caravel_billing.work.queue import mark_tenant_due

MAX_POLL_SECONDS = 5 * MINUTE
LATE_CHECKS = (HOUR, DAY)  # after its expiry: a payment in flight can settle late, and a wallet can lag
LAST_LOOK_SECONDS = 5  # before its expiry, after which a connection that may not list has no proof
GIVE_UP_SECONDS = 60 * DAY  # on a wallet that cannot tell


def verification_request(quote: Quote) -> VerificationRequest:
    return VerificationRequest(
        payment_hash=quote.payment_hash,
        bolt11=quote.bolt11,
        amount_msats=quote.amount_sats * 1000,
        created_at=quote.created_at,
        expires_at=quote.bolt11_expires_at,
        seen_unsettled=quote.seen_unsettled,
    )


def expiry_with_margin(quote: Quote) -> int:
    """The bolt11's expiry, and a margin for clocks that differ and for a payment that began just in time."""
    return quote.bolt11_expires_at + min(30, (quote.bolt11_expires_at - quote.created_at) // 10) + 1


def lock_ends_at(quote: Quote) -> int:
    return quote.expires_at if quote.payable_until else expiry_with_margin(quote)


def is_open(quote: Quote) -> bool:
    """Whether the quote may have been paid without our knowing."""
    return quote.paid_at is None and (quote.checked_at or 0) < expiry_with_margin(quote)


def is_late(quote: Quote, paid: Paid) -> bool:
    """Whether the sats are known to have come after the lock. When we learn of them does not matter."""
    if paid.settled_at is not None:
        return paid.settled_at > lock_ends_at(quote)
    return (quote.checked_at or 0) >= lock_ends_at(quote)


def next_check(quote: Quote, now: int) -> int | None:
    """After reading as unpaid. Polls back off with age, since nostr relays ban busy clients."""
    end = expiry_with_margin(quote)
    if now >= end:
        return next((end + delay for delay in LATE_CHECKS if end + delay > now), None)
    age = now - quote.created_at
    stops = [now + max(MIN_POLL_SECONDS, min(age // 2, MAX_POLL_SECONDS if age < DAY else HOUR))]
    stops += [lock_ends_at(quote), end]
    if quote.seen_unsettled:
        stops.append(quote.bolt11_expires_at - LAST_LOOK_SECONDS)
    return min(stop for stop in stops if stop > now)


def next_try(quote: Quote, now: int) -> int | None:
    """After the wallet could not tell."""
    waited = now - (quote.unknown_since or quote.created_at)
    longest = MAX_POLL_SECONDS if waited < DAY else HOUR if waited < 14 * DAY else DAY
    is_hopeless = now > expiry_with_margin(quote) + GIVE_UP_SECONDS
    return None if is_hopeless else now + max(MIN_POLL_SECONDS, min(waited // 2, longest))


def steps(account: Account) -> Iterator[Step]:
    for quote in account.quotes:
        yield Step(f"look up quote {quote.payment_hash}", partial(_poll, quote), quote.check_at or 0)


async def look_up(quote: Quote, context: PassContext, *, is_routine: bool = False) -> Verdict:
    """Asks the operator's wallet, and stores what follows. No answer means unknown."""
    asked_at = context.now
    try:
        async with outages.recording(context.services):
            verdict = await context.services.verifier.check(
                verification_request(quote), is_routine=is_routine
            )
    except WalletUnavailable as error:
        await context.write(_note_silence, context.config, quote.payment_hash, error)
        return Unknown(str(error))
    rate = await rate_for(quote, verdict, context) if isinstance(verdict, Paid) else None
    await context.write(_note, context.config, quote.payment_hash, asked_at, verdict, rate)
    return verdict


async def may_be_paid(context: PassContext, invoice_id: str) -> bool:
    """Looks up the invoice's open quotes. True if one was paid, or the invoice must wait for one."""
    for quote in context.account.quotes:
        if (
            quote.invoice_id == invoice_id
            and is_open(quote)
            and isinstance(await look_up(quote, context), Paid)
        ):
            return True
    invoice = context.account.invoice(invoice_id)
    return invoice is not None and context.account.waits_until(invoice) > context.now


async def rate_for(quote: Quote, paid: Paid, context: PassContext) -> Decimal | None:
    """Today's price of bitcoin, for sats that came late; None for those that keep the locked rate."""
    if quote.paid_at is not None or not is_late(quote, paid):
        return None
    async with outages.recording(context.services):
        return await bitcoin_price(context.services)


def book(tx: Tx, config: Config, quote: Quote, received_msats: int, late_rate: Decimal | None) -> None:
    """Marks the quote paid, and puts its sats on their invoice or in the balance."""
    quote = replace(quote, paid_at=tx.now, checked_at=tx.now, check_at=None, received_msats=received_msats)
    if late_rate is not None and tx.get(Payment, quote.payment_hash) is None:  # else an admin saw them sooner
        worth = microcents_for(received_msats, late_rate, config.billing.currency)
        quote = replace(quote, rate=str(late_rate), late_microcents=worth)
    tx.save(quote)
    unknown_payments.resolve(tx, quote)
    if quote.kind == "deposit":
        receive_deposit(tx, config, quote)
    else:
        payments.receive(tx, quote)


def check_soon(tx: Tx, payment_hash: str) -> None:
    """For a hint that a quote was paid. Even one that is no longer watched is looked up once more."""
    if (quote := tx.get(Quote, payment_hash)) and quote.paid_at is None:
        get_tenant(tx, quote.tenant, lock=True)
        tx.change(Quote, payment_hash, check_at=tx.now)
        mark_tenant_due(tx, quote.tenant)


async def _poll(quote: Quote, context: PassContext) -> None:
    is_routine = quote.unknown_since is None and context.now < quote.expires_at - LAST_LOOK_SECONDS
    # Anyone can ask for a deposit and leave it unpaid. The looks around its expiry do not give way.
    with low_priority() if is_routine and quote.kind == "deposit" else nullcontext():
        await look_up(quote, context, is_routine=is_routine)


def _stored(tx: Tx, payment_hash: str) -> Quote:
    quote = tx.get(Quote, payment_hash)
    assert quote
    return quote


def _note(
    tx: Tx, config: Config, payment_hash: str, asked_at: int, verdict: Verdict, late_rate: Decimal | None
) -> None:
    quote = _stored(tx, payment_hash)
    outages.clear(tx, outages.WALLET)
    if quote.paid_at is not None:
        tx.change(Quote, payment_hash, check_at=None)
    elif isinstance(verdict, Paid):
        book(tx, config, quote, verdict.amount_msats, late_rate)
    elif isinstance(verdict, Unpaid):
        quote = replace(
            quote,
            checked_at=asked_at,
            seen_unsettled=quote.seen_unsettled or verdict.basis == "unsettled",
            presumed_unpaid=quote.presumed_unpaid or asked_at >= expiry_with_margin(quote),
        )
        tx.save(replace(quote, check_at=next_check(quote, asked_at)))
        unknown_payments.resolve(tx, quote)
    elif quote.presumed_unpaid:
        tx.change(Quote, payment_hash, check_at=next_check(quote, asked_at))
    else:
        quote = unknown_payments.note(tx, config, quote, verdict.reason, unknown_payments.GATHER_SECONDS)
        tx.change(Quote, payment_hash, check_at=next_try(quote, tx.now))


def _note_silence(tx: Tx, config: Config, payment_hash: str, error: WalletUnavailable) -> None:
    quote = _stored(tx, payment_hash)
    if quote.paid_at is None and not quote.presumed_unpaid:
        quote = unknown_payments.note(tx, config, quote, str(error), outages.UNKNOWN_SECONDS)
    retry_at = error.retry_at if isinstance(error, WalletBusy) else next_try(quote, tx.now)
    tx.change(Quote, payment_hash, check_at=retry_at if quote.paid_at is None else None)
