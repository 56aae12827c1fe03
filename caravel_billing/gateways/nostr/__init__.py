"""Nostr over our own sockets: wallets, direct messages and the stream."""
