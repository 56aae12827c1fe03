"""Sign-ins, and what a tenant's invoices say of them."""

import sqlalchemy as sa
from alembic import op

from caravel_billing.store.migrations.columns import add_optional

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    op.create_table(
        "sign_ins",
        sa.Column("token_hash", sa.Text(), primary_key=True),
        sa.Column("pubkey", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("expires_at", sa.BigInteger(), nullable=False),
    )
    op.create_index("sign_ins_by_pubkey", "sign_ins", ["pubkey", "kind", "expires_at"])
    add_optional(
        "tenants", billing_name=sa.Text, billing_address=sa.Text, tax_id=sa.Text, tax_exemption=sa.Text
    )
