"""Checks a webhook's signature and reads the little that we take from its body."""

from collections.abc import Sequence

from pydantic_core import from_json

from caravel_billing.base.errors import InvalidInput
from caravel_billing.gateways.stripe import parsing
from caravel_billing.gateways.stripe.values import Event

TOLERANCE_SECONDS = 300
# An endpoint that was made for version 0.1.0 may have only these.
FIRST_EVENT_TYPES = (
    "checkout.session.async_payment_failed",
    "checkout.session.async_payment_succeeded",
    "checkout.session.completed",
    "customer.subscription.deleted",
    "customer.subscription.updated",
    "customer.updated",
    "invoice.created",
    "invoice.finalized",
    "invoice.marked_uncollectible",
    "invoice.overdue",
    "invoice.paid",
    "invoice.payment_action_required",
    "invoice.payment_failed",
    "invoice.payment_succeeded",
    "invoice.voided",
    "payment_method.attached",
)
EVENT_TYPES = (
    *FIRST_EVENT_TYPES,
    "charge.dispute.closed",
    "charge.dispute.created",
    "charge.dispute.funds_withdrawn",
    "charge.refunded",
    "credit_note.created",
    "credit_note.voided",
    "customer.deleted",
    "price.updated",
    "product.updated",
    "refund.failed",
)
# Stripe lists twenty types at most. What these tell comes with another event, or is read before it matters.
_NOT_LISTED = (
    "checkout.session.async_payment_failed",
    "checkout.session.async_payment_succeeded",
    "checkout.session.completed",
    "credit_note.voided",
    "invoice.payment_action_required",
    "invoice.payment_succeeded",
)
LISTED_EVENT_TYPES = tuple(each for each in EVENT_TYPES if each not in _NOT_LISTED)


class BadWebhook(InvalidInput):
    code = "webhook-error"


def read_webhook(body: bytes, signature: str, secrets: Sequence[str]) -> Event | None:
    """None for a genuine event that billing has no use for."""
    if not any(_is_signed(body, signature, secret) for secret in secrets):
        raise BadWebhook("The Stripe-Signature header is missing, wrong, or more than five minutes old.")
    try:
        parsed = from_json(body)  # twice as quick as the standard library's
        if parsed["type"] not in EVENT_TYPES or not parsing.matters(parsed):
            return None
        event = parsing.event(parsed)
        if all(name.isprintable() for name in (event.id, event.object_id, event.customer_id or "")):
            return event
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    raise BadWebhook("The body is not a Stripe event.")


def _is_signed(body: bytes, signature: str, secret: str) -> bool:
    from stripe import SignatureVerificationError, WebhookSignature  # which a mode without Stripe never loads

    try:
        WebhookSignature.verify_header(body.decode(), signature, secret, TOLERANCE_SECONDS)
    except (SignatureVerificationError, ValueError, TypeError):
        return False
    return True
