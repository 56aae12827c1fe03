"""The installation's tax: on subscriptions in Stripe, on prepaid usage, and given back with credit."""

import sqlalchemy as sa
from alembic import op

from caravel_billing.store.migrations.columns import add_flags, add_optional

revision = "0015"
down_revision = "0014"


def upgrade() -> None:
    add_optional("subscriptions", own_tax=sa.Text, tax_tried_at=sa.BigInteger)
    add_flags("subscriptions", "has_foreign_tax")
    add_flags("statements", "taxes_prepaid")
    op.create_table(
        "tax_credits",
        sa.Column("id", sa.Text(), primary_key=True),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("tax", sa.BigInteger(), nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.Column("note", sa.Text(), nullable=False),
    )
    op.create_index("tax_credits_by_age", "tax_credits", ["created_at"])
