"""A strict stand-in for Stripe's API, which the official SDK can talk to."""

from caravel_billing.sandbox.stripe.app import stripe_app
from caravel_billing.sandbox.stripe.client import InProcessClient
from caravel_billing.sandbox.stripe.refusals import Refusal
from caravel_billing.sandbox.stripe.stand_in import Reply, StripeStandIn
from caravel_billing.sandbox.stripe.webhooks import WebhookSender, sign

__all__ = ["InProcessClient", "Refusal", "Reply", "StripeStandIn", "WebhookSender", "sign", "stripe_app"]
