"""Numbered invoices and credit notes."""

import sqlalchemy as sa
from alembic import op

revision = "0013"
down_revision = "0012"

REFUSAL = "'a numbered document never changes: correct it with a credit note'"


def upgrade() -> None:
    op.create_table(
        "documents",
        sa.Column("id", sa.Text(), primary_key=True),
        sa.Column("series", sa.Text(), nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("invoice_id", sa.Text(), nullable=False),
        sa.Column("issued_at", sa.BigInteger(), nullable=False),
        sa.Column("currency", sa.Text(), nullable=False),
        sa.Column("seller", sa.JSON(), nullable=False),
        sa.Column("buyer", sa.JSON(), nullable=False),
        sa.Column("lines", sa.JSON(), nullable=False),
        sa.Column("taxes", sa.JSON(), nullable=False),
        sa.Column("total", sa.BigInteger(), nullable=False),
        sa.Column("tax_exemption", sa.Text()),
        sa.Column("from_balance", sa.BigInteger(), nullable=False),
        sa.Column("source", sa.Text()),
        sa.Column("position", sa.BigInteger()),
        sa.Column("number", sa.Text()),
    )
    op.create_index("documents_once_per_position", "documents", ["series", "position"], unique=True)
    op.create_index("documents_by_invoice", "documents", ["invoice_id"])
    op.create_index("documents_by_tenant", "documents", ["tenant", "source"])
    op.create_index("documents_by_number", "documents", ["number"])
    if op.get_bind().dialect.name == "sqlite":
        for verb in ("update", "delete"):
            op.execute(
                f"CREATE TRIGGER documents_no_{verb} BEFORE {verb} ON documents "
                f"WHEN OLD.number IS NOT NULL BEGIN SELECT RAISE(ABORT, {REFUSAL}); END"
            )
    else:
        op.execute(
            "CREATE FUNCTION documents_refuse() RETURNS trigger LANGUAGE plpgsql "
            f"AS $$ BEGIN RAISE {REFUSAL} USING ERRCODE = 'restrict_violation'; END $$"
        )
        op.execute(
            "CREATE TRIGGER documents_never_change BEFORE UPDATE OR DELETE ON documents "
            "FOR EACH ROW WHEN (OLD.number IS NOT NULL) EXECUTE FUNCTION documents_refuse()"
        )
