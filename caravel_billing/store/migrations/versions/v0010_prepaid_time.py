"""For which plan an imported relay's time was bought, and whether that time is over."""

import sqlalchemy as sa

from caravel_billing.store.migrations.columns import add_optional

revision = "0010"
down_revision = "0009"


def upgrade() -> None:
    add_optional("relays", prepaid_plan=sa.Text, prepaid_state=sa.Text)
