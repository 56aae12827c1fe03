"""Finds the first tenant, and the newest, without reading them all."""

from alembic import op

revision = "0016"
down_revision = "0015"


def upgrade() -> None:
    op.create_index("tenants_by_age", "tenants", ["created_at", "pubkey"])
