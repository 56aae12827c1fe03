"""The keys of admins' actions, so that each happens once."""

import sqlalchemy as sa
from alembic import op

revision = "0014"
down_revision = "0013"


def upgrade() -> None:
    op.create_table(
        "done_actions",
        sa.Column("key_hash", sa.Text(), primary_key=True),
        sa.Column("action_hash", sa.Text(), nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
    )
