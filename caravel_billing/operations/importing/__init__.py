"""Taking over from a Caravel backend: its database, and what it made in Stripe."""
