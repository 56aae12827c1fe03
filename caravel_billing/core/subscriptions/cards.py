"""A tenant's cards and their charges. Stripe keeps both, so each is read from there."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from caravel_billing.base.errors import InvalidInput, NotFound
from caravel_billing.core.collection.by_card import adopt_newest_card, chosen_card
from caravel_billing.core.services import Services
from caravel_billing.core.subscriptions.customers import is_gone, with_customer
from caravel_billing.core.tenants.account import get_tenant
from caravel_billing.core.tenants.commands import collect_and_resume
from caravel_billing.gateways.stripe.values import Card, CardDeclined, Charge, StripeRefused
from caravel_billing.store.records import Tenant
from caravel_billing.store.transaction import Tx


class NoSuchCard(NotFound):
    """Another tenant's card gets the same answer, so an id tells nothing about them."""

    def __init__(self) -> None:
        super().__init__("This tenant has no card with that id, and there is none with that id to add.")


async def list_cards(services: Services, pubkey: str) -> list[Card]:
    customer_id = await _customer_id(services, pubkey)
    return await services.stripe.cards(customer_id) if customer_id else []


async def list_charges(services: Services, pubkey: str) -> list[Charge]:
    customer_id = await _customer_id(services, pubkey)
    return await services.stripe.charges(customer_id) if customer_id else []


async def setup_url(
    services: Services, pubkey: str, *, success_url: str, cancel_url: str, reference: str
) -> str:
    """A page of Stripe's that takes a card. We hear of the card as of one added in the portal."""
    create = partial(
        services.stripe.card_setup_url, success_url=success_url, cancel_url=cancel_url, reference=reference
    )
    url = await with_customer(services, pubkey, create)
    await services.db.write(get_tenant, pubkey)  # as for `_new_key`: whoever has the link can add a card
    return url


async def add_card(services: Services, pubkey: str, card_id: str) -> Card:
    """Adding it again changes nothing, so a request whose answer was lost can be repeated."""
    customer_id = await _customer_id(services, pubkey)
    card = await services.stripe.find_card(card_id)
    if card is None or card.customer_id not in (None, customer_id):
        raise NoSuchCard
    if card.customer_id is None:
        await with_customer(services, pubkey, partial(_attach, services, card))
    await adopt_newest_card(
        services, await services.db.read(get_tenant, pubkey), key=await _new_key(services)
    )
    return _pick(await list_cards(services, pubkey), card.id)


async def make_default(services: Services, pubkey: str, card_id: str) -> Card:
    cards = await list_cards(services, pubkey)
    card = _pick(cards, card_id)
    await _set_default(services, card)

    def store(tx: Tx) -> None:
        # A late webhook for the newest card must not start a second round.
        tx.change(Tenant, pubkey, newest_card_id=cards[0].id)
        collect_and_resume(tx, pubkey)

    await services.db.write(store)
    return _pick(await list_cards(services, pubkey), card.id)


async def remove_card(services: Services, pubkey: str, card_id: str) -> Card:
    """The newest of the rest takes the place of a default."""
    cards = await list_cards(services, pubkey)
    card = _pick(cards, card_id)
    try:
        await services.stripe.detach_card(card, key=await _new_key(services))
    except StripeRefused:
        _pick(await list_cards(services, pubkey), card.id)  # another request may have been quicker
        raise
    rest = [each for each in cards if each != card]
    if rest and card == cards[0]:
        await services.db.write(_replace_newest, pubkey, card, rest[0])
    if (heir := chosen_card(rest)) and not heir.is_default:
        with suppress(NoSuchCard):
            await _set_default(services, heir)
    return card


def _replace_newest(tx: Tx, pubkey: str, removed: Card, newest: Card) -> None:
    """Or a late webhook would take an old card for a new one."""
    if get_tenant(tx, pubkey, lock=True).newest_card_id == removed.id:
        tx.change(Tenant, pubkey, newest_card_id=newest.id)


def _pick(cards: Sequence[Card], card_id: str) -> Card:
    for card in cards:
        if card.id == card_id:
            return card
    raise NoSuchCard


async def _attach(services: Services, card: Card, customer_id: str) -> None:
    try:
        await services.stripe.attach_card(customer_id, card, key=await _new_key(services))
    except CardDeclined as error:
        raise InvalidInput(f"The card was not added: {error}. Try another.", code=error.code) from None
    except StripeRefused as error:
        if is_gone(error):
            raise
        raise InvalidInput(
            "Stripe will not add this payment method. One that was removed, or used without being saved, "
            "cannot be used again: enter the card anew.",
            code="invalid-card",
        ) from None


async def _set_default(services: Services, card: Card) -> None:
    assert card.customer_id is not None
    try:
        await services.stripe.set_default_card(card.customer_id, card.id, key=await _new_key(services))
    except StripeRefused:
        _pick(await services.stripe.cards(card.customer_id), card.id)  # it may have been removed meanwhile
        raise


async def _customer_id(services: Services, pubkey: str) -> str | None:
    return (await services.db.read(get_tenant, pubkey)).stripe_customer_id


async def _new_key(services: Services) -> str:
    """For a change in Stripe. It is a write, so that an admin's request is in the security log before it."""
    return await services.db.write(Tx.new_id, "key_")
