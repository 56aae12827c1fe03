"""Who holds each host name, and time that an imported relay has been paid for."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    op.create_table(
        "host_names",
        sa.Column("name", sa.Text(), primary_key=True),
        sa.Column("tenant", sa.Text()),
        sa.Column("relay", sa.Text()),
        sa.Column("trial_of", sa.Text()),
    )
    op.create_index("host_names_by_tenant", "host_names", ["tenant"])
    op.add_column("relays", sa.Column("paid_until", sa.BigInteger()))
