"""Finds the tenant to whom a key, a relay's name, an invoice's number, a Stripe id or a hash belongs."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from caravel_billing.base.errors import InvalidInput
from caravel_billing.base.host_names import full_host, short_name
from caravel_billing.base.keys import parse_pubkey
from caravel_billing.base.logs import scrub
from caravel_billing.base.validation import storable
from caravel_billing.config import Config
from caravel_billing.core.services import Services
from caravel_billing.core.subscriptions.customers import tenants_of
from caravel_billing.core.tenants.account import get_tenant
from caravel_billing.gateways.stripe.later_reads import ReadRefused
from caravel_billing.operations.attention import name_of_tenant
from caravel_billing.store.document_records import Document, documents
from caravel_billing.store.name_records import HostName
from caravel_billing.store.records import Hint, Invoice, Quote, Relay, Subscription, Tenant, relays
from caravel_billing.store.reversal_records import Reversal
from caravel_billing.store.transaction import Tx

MAX_CHARS = 300
MAX_FOUND = 25
_BY_ID = {
    Relay: "Relay",
    Invoice: "Invoice",
    Quote: "Lightning payment",
    Subscription: "Subscription",
    Reversal: "Refund or dispute",
    Hint: "Stripe event",
}


@dataclass(frozen=True)
class Match:
    tenant: str
    tenant_name: str
    what: str


async def search(services: Services, text: str) -> list[Match]:
    """One match for each tenant."""
    text = storable(text).strip().removeprefix("nostr:").removeprefix("#")
    if len(text) > MAX_CHARS or scrub(text) != text:
        raise InvalidInput(f"Search for a public key, a name or an id, of up to {MAX_CHARS} characters.")
    found = await services.db.read(_matches, services.config, text) if text else []
    if not found and services.config.mode.uses_stripe and (stored_as := await _ask_stripe(services, text)):
        found = await services.db.read(_matches, services.config, stored_as)
    return found


async def _ask_stripe(services: Services, text: str) -> str | None:
    """We keep no ids of charges or payment intents, so this gives that of their customer or invoice."""
    with suppress(ReadRefused):
        if re.fullmatch(r"(ch|py)_[A-Za-z0-9]{8,}", text):
            charge = await services.stripe.reversals.charge(text)
            text = (charge and charge.intent_id) or ""
        if re.fullmatch(r"pi_[A-Za-z0-9]{8,}", text):
            return await services.stripe.reversals.invoice_paid_by(text)
    return None


def _matches(tx: Tx, config: Config, text: str) -> list[Match]:
    found: dict[str, str] = {}
    for pubkey, what in _owners(tx, config, text):
        found.setdefault(pubkey, what)
    return [Match(key, name_of_tenant(tx, get_tenant(tx, key)), what) for key, what in found.items()]


def _owners(tx: Tx, config: Config, text: str) -> Iterator[tuple[str, str]]:
    with suppress(InvalidInput):
        if tenant := tx.get(Tenant, parse_pubkey(text)):
            yield tenant.pubkey, "Their key"
    for record, what in _BY_ID.items():
        if stored := tx.get(record, text) or tx.get(record, text.lower()):
            yield stored.tenant, f"{what} {text}"
    for each in tx.find(Document, (documents.c.number == text) | (documents.c.id == text), limit=MAX_FOUND):
        if invoice := tx.get(Invoice, each.invoice_id):
            yield invoice.tenant, f"{each.series.replace('_', ' ').capitalize()} {each.number}"
    if text.startswith("cus_"):
        yield from ((pubkey, f"Stripe customer {text}") for pubkey in tenants_of(tx, [text]).values())
    name, subdomain = short_name(text, config.gate.domain), relays.c.subdomain
    if (held := tx.get(HostName, name)) and held.tenant:
        yield held.tenant, f"Host name {name}"
    named = tx.find(Relay, subdomain.in_({text, name, full_host(name, config.gate.domain)}), limit=MAX_FOUND)
    if not named and len(name) > 1:  # those that begin with it, by a range so that the index serves
        begins = (
            (subdomain > name) & (subdomain < name + "zzzz") & subdomain.startswith(name, autoescape=True)
        )
        named = tx.find(Relay, begins, order=[subdomain], limit=MAX_FOUND)
    yield from ((relay.tenant, f"Relay {relay.subdomain}") for relay in named)
