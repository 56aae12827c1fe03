"""The only code that calls out: Stripe, wallets, nostr relays and rate sources."""
