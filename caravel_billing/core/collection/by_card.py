"""Collecting from the tenant's card, through Stripe."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from caravel_billing.base.clock import MINUTE, date_in_words
from caravel_billing.config import Config
from caravel_billing.core.invoices.attempts import end_attempt
from caravel_billing.core.invoices.mirror import read_invoice, store_invoices
from caravel_billing.core.invoices.reading import get_invoice
from caravel_billing.core.services import Services
from caravel_billing.core.tenants import limits
from caravel_billing.core.tenants.account import get_tenant
from caravel_billing.core.tenants.commands import collect_and_resume
from caravel_billing.core.tenants.pass_context import PassContext, Step
from caravel_billing.gateways.stripe.values import Card, CardDeclined, StripeRefused, StripeServerError
from caravel_billing.store.records import Attempt, Invoice, Tenant, attempts, invoices
from caravel_billing.store.reversal_records import Reversal
from caravel_billing.store.transaction import Tx

MAX_TRIES = 5
RESTING = "its issuer has asked us not to try it again"
NOT_CHARGED = "it could not be charged"
_BOUNCED = "a debit from that account has failed"
_DO_NOT_RETRY = "do_not_retry"  # the stored reason of an attempt after which its card rests


def chosen_card(cards: Sequence[Card]) -> Card | None:
    """The default, or else the newest."""
    return next((card for card in cards if card.is_default), cards[0] if cards else None)


def _resting_cards(tx: Tx, pubkey: str) -> dict[str | None, str]:
    """Why each is not charged again."""
    barred = (attempts.c.method == "card") & (attempts.c.reason == _DO_NOT_RETRY)
    declined = tx.find(Attempt, attempts.c.tenant == pubkey, barred)
    bounced = tx.find(Invoice, invoices.c.tenant == pubkey, invoices.c.failed_debit.is_not(None))
    disputes = [each for each in tx.of_tenant(Reversal, pubkey) if each.kind == "dispute"]
    return {
        **{each.target: RESTING for each in declined},
        **{each.failed_debit: _BOUNCED for each in bounced},
        **{each.card_id: "a charge on it was disputed" for each in disputes if each.undone_at is None},
    }


async def _why_resting(services: Services, pubkey: str, card: Card) -> str | None:
    if why := (await services.db.read(_resting_cards, pubkey)).get(card.id):
        return why
    return _BOUNCED if await services.stripe.has_bounced(card) else None


async def begin(context: PassContext, invoice: Invoice) -> bool:
    """Stores an attempt. False when there is no card to try."""
    card = chosen_card(await context.services.stripe.cards(invoice.customer)) if invoice.customer else None
    if card is None:
        return False
    if why := await _why_resting(context.services, context.pubkey, card):
        await context.write(Tx.change, Invoice, invoice.id, card_failure=why)
        return False
    read = context.services.db.read
    if retry_at := await read(limits.waits_until, context.config, context.pubkey, limits.FAILED_CHARGES):
        why = f"too many charges have failed, so the next try is on {date_in_words(retry_at)}"
        await context.write(Tx.change, Invoice, invoice.id, card_failure=why, card_retry_at=retry_at)
        return False
    await context.write(
        lambda tx: tx.add(Attempt(tx.new_id("att_"), context.pubkey, invoice.id, "card", card.id, tx.now))
    )
    return True


def next_step(attempt: Attempt) -> Step:
    return Step(f"charge the card for {attempt.invoice_id}", partial(_charge, attempt))


async def handle_new_card(context: PassContext) -> None:
    await adopt_newest_card(context.services, context.tenant, key=context.new_key())


async def adopt_newest_card(services: Services, tenant: Tenant, *, key: str) -> None:
    """A new card becomes the default where there is none that works, and is tried at once.

    Both the request that added it and its webhook come here, and only the first starts a round.
    """
    customer_id = tenant.stripe_customer_id
    cards = await services.stripe.cards(customer_id) if customer_id else []
    if not (customer_id and cards) or cards[0].id == tenant.newest_card_id:
        return
    default = next((card for card in cards if card.is_default), None)
    if default is None or await _why_resting(services, tenant.pubkey, default):
        with suppress(StripeRefused):  # it has been removed again
            await services.stripe.set_default_card(customer_id, cards[0].id, key=key)

    def store(tx: Tx) -> None:
        if get_tenant(tx, tenant.pubkey, lock=True).newest_card_id != cards[0].id:
            tx.change(Tenant, tenant.pubkey, newest_card_id=cards[0].id)
            collect_and_resume(tx, tenant.pubkey)

    await services.db.write(store)


async def _charge(attempt: Attempt, context: PassContext) -> None:
    """With no answer this raises, and is run again under the same key."""
    end = partial(_end, reason=NOT_CHARGED, rests=False)
    try:
        # Stripe replays a key's failure too, so each attempt has its own.
        charged = await context.services.stripe.charge(attempt.invoice_id, attempt.target, key=attempt.id)
    except CardDeclined as error:
        end = partial(_end_declined, config=context.config, error=error)
    except StripeServerError:
        end = partial(_end_without_verdict)
    except StripeRefused:
        pass
    else:
        if charged.status == "paid":
            await store_invoices(context, [charged])
            return
    await read_invoice(context, attempt.invoice_id)
    if invoice := context.account.invoice(attempt.invoice_id):
        await context.write(partial(_end, reason=None, rests=False) if invoice.processing else end, attempt)


def _end_declined(tx: Tx, attempt: Attempt, config: Config, error: CardDeclined) -> None:
    """Declines are limited because trying a card again and again is how stolen ones are tested."""
    limits.count(tx, config, attempt.tenant, limits.FAILED_CHARGES)
    _end(tx, attempt, str(error), rests=error.do_not_retry)


def _end_without_verdict(tx: Tx, attempt: Attempt) -> None:
    """Stripe's own failure says nothing of the card, so this round tries it again."""
    invoice = get_invoice(tx, attempt.invoice_id)
    this_round = (attempts.c.invoice_id == invoice.id) & (attempts.c.started_at >= invoice.round_started_at)
    tries = len(
        tx.find(Attempt, attempts.c.tenant == attempt.tenant, this_round, attempts.c.method == "card")
    )
    _end(tx, attempt, NOT_CHARGED, rests=False)
    if tries < MAX_TRIES:
        tx.change(
            Invoice, invoice.id, round_step="card", round_waits_until=tx.now + MINUTE * 4 ** (tries - 1)
        )


def _end(tx: Tx, attempt: Attempt, reason: str | None, rests: bool) -> None:
    end_attempt(tx, attempt, "failed" if reason else "processing", _DO_NOT_RETRY if rests else reason)
    # A payment that is processing leaves the round here, to be ended only if that payment fails.
    tx.change(Invoice, attempt.invoice_id, card_failure=reason or NOT_CHARGED, round_step="notice")
