"""Credit that a void has returned to a Stripe customer, until their balance is next read."""

from caravel_billing.store.migrations.columns import add_counts

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    add_counts("tenants", "credit_handed_back")
