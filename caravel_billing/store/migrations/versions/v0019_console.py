"""Indexes that keep the console's pages as quick with many tenants as with few."""

from alembic import op

from caravel_billing.store.migrations.columns import add_partial_index

revision = "0019"
down_revision = "0018"


def upgrade() -> None:
    by_age, is_past_due = ["created_at", "pubkey"], "past_due_at IS NOT NULL AND suspended_at IS NULL"
    add_partial_index("tenants_past_due", "tenants", ["past_due_at"], is_past_due)
    add_partial_index("tenants_past_due_by_age", "tenants", by_age, is_past_due)
    add_partial_index("tenants_suspended", "tenants", by_age, "suspended_at IS NOT NULL")
    add_partial_index("tenants_unreachable", "tenants", by_age, "unreachable_since IS NOT NULL")
    op.create_index("relays_by_age", "relays", ["created_at", "id"])
    op.create_index("relays_by_status", "relays", ["status", "created_at", "id"])
    add_partial_index("relays_banned", "relays", ["created_at", "id"], "banned_at IS NOT NULL")
    op.create_index("invoices_by_age", "invoices", ["created_at", "id"])
    op.create_index("invoices_by_status_and_age", "invoices", ["status", "created_at", "id"])
    add_partial_index("quotes_unknown", "quotes", ["unknown_since"], "unknown_since IS NOT NULL")
    op.create_index("reversals_by_status", "reversals", ["status", "created_at"])
