"""Marks the tenants whose stored wallet no encryption key opens."""

import sqlalchemy as sa

from caravel_billing.store.migrations.columns import add_optional, add_partial_index

revision = "0021"
down_revision = "0020"


def upgrade() -> None:
    add_optional("tenants", wallet_locked_since=sa.BigInteger)
    add_partial_index("tenants_locked", "tenants", ["wallet_locked_since"], "wallet_locked_since IS NOT NULL")
