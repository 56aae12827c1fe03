"""Refunds that an admin makes, and invoices that an admin forgives."""

import sqlalchemy as sa
from alembic import op

from caravel_billing.store.migrations import columns

revision = "0018"
down_revision = "0017"


def upgrade() -> None:
    op.create_table(
        "card_refunds",
        sa.Column("id", sa.Text(), primary_key=True),
        *(sa.Column(name, sa.Text(), nullable=False) for name in ("tenant", "invoice_id", "charge_id")),
        sa.Column("amount", sa.BigInteger(), nullable=False),
        *(sa.Column(name, sa.Text(), nullable=False) for name in ("reason", "admin")),
        sa.Column("key_hash", sa.Text()),
        sa.Column("spent_credit", sa.JSON(), nullable=False),
    )
    op.add_column("reversals", sa.Column("destination", sa.Text(), nullable=False, server_default="card"))
    columns.add_mappings("reversals", "spent_credit")
    columns.add_flags("invoices", "forgiven")
