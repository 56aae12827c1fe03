"""Bans, grace until a date, and the keys from which tenants have been transferred."""

import sqlalchemy as sa
from alembic import op

from caravel_billing.store.migrations.columns import add_flags, add_optional

revision = "0017"
down_revision = "0016"

IS_TRANSFER = "EXISTS (SELECT 1 FROM moved_keys WHERE pubkey = OLD.tenant AND tenant = NEW.tenant)"


def upgrade() -> None:
    add_optional("relays", banned_at=sa.BigInteger, ban_reason=sa.Text)
    add_optional("host_names", banned_with=sa.Text)
    add_optional("tenants", grace_until=sa.BigInteger)
    op.add_column("tenants", sa.Column("earlier_keys", sa.JSON(), nullable=False, server_default="[]"))
    add_flags("tenants", "stripe_has_earlier_key")
    op.create_table(
        "moved_keys",
        sa.Column("pubkey", sa.Text(), primary_key=True),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("moved_at", sa.BigInteger(), nullable=False),
    )
    _let_transfers_pass("ledger", "ledger is append-only: undo a mistake with a new entry")
    _let_transfers_pass(
        "documents",
        "a numbered document never changes: correct it with a credit note",
        guarded="OLD.number IS NOT NULL",
    )


def _let_transfers_pass(table: str, refusal: str, guarded: str = "TRUE") -> None:
    """A row may follow its tenant to their new key, if nothing else in it changes."""
    if op.get_bind().dialect.name == "sqlite":
        names = [each["name"] for each in sa.inspect(op.get_bind()).get_columns(table)]
        same = " AND ".join(f'OLD."{name}" IS NEW."{name}"' for name in names if name != "tenant")
        op.execute(f"DROP TRIGGER {table}_no_update")
        op.execute(
            f"CREATE TRIGGER {table}_no_update BEFORE UPDATE ON {table} "
            f"WHEN {guarded} AND NOT ({same} AND {IS_TRANSFER}) BEGIN SELECT RAISE(ABORT, '{refusal}'); END"
        )
    else:
        same = "to_jsonb(OLD) - 'tenant' = to_jsonb(NEW) - 'tenant'"
        op.execute(
            f"CREATE OR REPLACE FUNCTION {table}_refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN "
            f"IF TG_OP = 'UPDATE' AND {same} AND {IS_TRANSFER} THEN RETURN NEW; END IF; "
            f"RAISE '{refusal}' USING ERRCODE = 'restrict_violation'; END $$"
        )
