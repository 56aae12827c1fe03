"""Stripe, behind the `PaymentProvider` protocol."""
