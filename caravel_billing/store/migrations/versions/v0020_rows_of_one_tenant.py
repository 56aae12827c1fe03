"""Finds the rows of one tenant or customer, and held statements, without reading everyone's."""

import sqlalchemy as sa
from alembic import op

from caravel_billing.store.migrations.columns import add_optional, add_partial_index

revision = "0020"
down_revision = "0019"


def upgrade() -> None:
    op.create_index("invoices_by_tenant_and_status", "invoices", ["tenant", "status", "created_at"])
    op.create_index("invoices_by_customer", "invoices", ["customer"])
    add_partial_index("statements_held", "statements", ["id"], "state = 'held'")

    add_optional("security_log", tenant=sa.Text)
    log = sa.table("security_log", sa.column("tenant", sa.Text), sa.column("details", sa.JSON))
    op.execute(log.update().values(tenant=log.c.details["tenant"].as_string()))
    op.create_index("security_log_by_tenant", "security_log", ["tenant"])
