"""A customer's cards in Stripe, and the charges on them."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from caravel_billing.gateways.stripe.calls import Json, KeyLacksRight, StripeCalls
from caravel_billing.gateways.stripe.parsing import ANSWER_AT_ONCE, dig, id_of
from caravel_billing.gateways.stripe.values import Card, Charge, StripeNotFound

if TYPE_CHECKING:
    from stripe import params as p

# Anything else names no payment method, and could name another path.
_CARD_ID = re.compile(r"[a-z]+_[A-Za-z0-9_]{1,250}")


class StripeCards:
    def __init__(self, calls: StripeCalls, *, currency: str) -> None:
        self.calls = calls
        self._currency = currency

    async def cards(self, customer_id: str) -> list[Card]:
        customer = await self.calls.find(f"/v1/customers/{customer_id}")
        if customer is None or customer.get("deleted"):
            return []
        default_id = dig(customer, "invoice_settings", "default_payment_method")
        listed = await self.calls.all(f"/v1/customers/{customer_id}/payment_methods", {})
        return [card_of(each, default_id) for each in listed]

    async def find_card(self, card_id: str) -> Card | None:
        if not _CARD_ID.fullmatch(card_id):
            return None
        body = await self.calls.find(f"/v1/payment_methods/{card_id}")
        return card_of(body, None) if body and body["type"] == "card" else None

    async def attach_card(self, customer_id: str, card: Card, *, key: str) -> None:
        params: p.PaymentMethodAttachParams = {"customer": customer_id}
        await self.calls.post(f"/v1/payment_methods/{card.id}/attach", params, key)

    async def detach_card(self, card: Card, *, key: str) -> None:
        await self.calls.post(f"/v1/payment_methods/{card.id}/detach", {}, key)

    async def set_default_card(self, customer_id: str, card_id: str, *, key: str) -> None:
        params: p.CustomerUpdateParams = {"invoice_settings": {"default_payment_method": card_id}}
        await self.calls.post(f"/v1/customers/{customer_id}", params, key)

    async def card_setup_url(
        self, customer_id: str, *, success_url: str, cancel_url: str, reference: str
    ) -> str:
        params: p.checkout.SessionCreateParams = {
            "mode": "setup",
            "customer": customer_id,
            "currency": self._currency,
            "allowed_payment_method_types": ["card"],
            "success_url": success_url,
            "cancel_url": cancel_url,
            "client_reference_id": reference,
        }
        return str((await self.calls.post("/v1/checkout/sessions", params, None))["url"])

    async def charges(self, customer_id: str) -> list[Charge]:
        params: p.ChargeListParams = {"customer": customer_id}
        try:
            listed = await self.calls.all("/v1/charges", params)
            invoice_ids = await self._invoice_ids_by_intent(customer_id) if listed else {}
        except StripeNotFound:
            return []
        return [_charge(each, invoice_ids.get(id_of(each.get("payment_intent")))) for each in listed]

    async def has_bounced(self, card: Card) -> bool:
        """It is a bank account from which a debit has failed. An invoice forgets that once it is paid."""
        if card.exp_year or card.brand in ANSWER_AT_ONCE:
            return False
        try:
            listed = await self.calls.all("/v1/charges", {"customer": card.customer_id})
        except (StripeNotFound, KeyLacksRight):  # collecting needs no right to read charges
            return False
        return any((x["status"], id_of(x.get("payment_method"))) == ("failed", card.id) for x in listed)

    async def _invoice_ids_by_intent(self, customer_id: str) -> dict[str, str]:
        """A charge does not name its invoice, but both name the payment intent."""
        params: p.InvoiceListParams = {"customer": customer_id, "expand": ["data.payments"]}
        return {
            intent_id: invoice["id"]
            for invoice in await self.calls.all("/v1/invoices", params)
            for payment in dig(invoice, "payments", "data") or ()
            if (intent_id := id_of(dig(payment, "payment", "payment_intent")))
        }


def card_of(body: Json, default_id: str | None) -> Card:
    details = body.get("card") or {}
    return Card(
        id=body["id"],
        brand=details.get("brand") or body["type"],
        last4=details.get("last4") or "",
        exp_month=details.get("exp_month") or 0,
        exp_year=details.get("exp_year") or 0,
        is_default=body["id"] == default_id,
        customer_id=id_of(body.get("customer")),
    )


def _charge(body: Json, invoice_id: str | None) -> Charge:
    method = body.get("payment_method_details")
    return Charge(
        id=body["id"],
        amount=body["amount"],
        amount_refunded=body["amount_refunded"],
        currency=body["currency"],
        status=body["status"],
        brand=dig(method, "card", "brand") or dig(method, "type") or "",
        last4=dig(method, "card", "last4") or "",
        invoice_id=invoice_id,
        created_at=body["created"],
    )
