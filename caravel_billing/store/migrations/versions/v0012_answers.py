"""Which DMs are the robot's answers, and to whom."""

import sqlalchemy as sa

from caravel_billing.store.migrations.columns import add_optional, add_partial_index

revision = "0012"
down_revision = "0011"


def upgrade() -> None:
    add_optional("notices", asked_by=sa.Text)
    add_partial_index("notices_answers", "notices", ["asked_by", "created_at"], "asked_by IS NOT NULL")
