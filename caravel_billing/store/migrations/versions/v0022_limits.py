"""What each key has used of its limits, and the times that a limit makes billing wait for."""

import sqlalchemy as sa
from alembic import op

from caravel_billing.store.migrations.columns import add_optional

revision = "0022"
down_revision = "0021"


def upgrade() -> None:
    op.create_table(
        "limit_uses",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), primary_key=True),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("asker", sa.Text(), nullable=False),
        sa.Column("used_at", sa.BigInteger(), nullable=False),
        sqlite_autoincrement=True,
    )
    op.create_index("limit_uses_by_tenant", "limit_uses", ["tenant", "name", "used_at"])
    op.create_index("limit_uses_by_asker", "limit_uses", ["name", "asker", "used_at"])
    add_optional("tenants", resubscribe_at=sa.BigInteger)
    add_optional("invoices", card_retry_at=sa.BigInteger)
