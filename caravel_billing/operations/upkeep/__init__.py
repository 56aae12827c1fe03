"""Looking after an installation: its heartbeat, pruning, and changing the encryption key."""
