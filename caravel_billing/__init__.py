"""Bills the tenants of a nostr relay host, by Lightning and by card."""
