"""The nostr stream: what the platform tells billing, and what billing tells the platform."""
