"""The first schema. Written by scripts/regenerate-migration."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    _accruals()
    _activities()
    _announcements()
    _attempts()
    _balances()
    _coupons()
    _hints()
    _intents()
    _invoices()
    _ledger()
    _notices()
    _orders()
    _payments()
    _pool_entries()
    _pools()
    _quotes()
    _readings()
    _relays()
    _runs()
    _security_log()
    _seen_reports()
    _settings()
    _spendings()
    _statements()
    _stream_events()
    _subscriptions()
    _tenants()
    _uses()
    _work()


def _accruals() -> None:
    op.create_table(
        "accruals",
        sa.Column("tenant", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("day", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("relay", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("meter", sa.Text(), nullable=False),
        sa.Column("microcents", sa.BigInteger(), nullable=False),
        sa.Column("rate_microcents_per_gib_per_hour", sa.BigInteger(), nullable=False),
        sa.Column("ticks", sa.BigInteger(), nullable=False),
        sa.Column("period_start", sa.BigInteger(), nullable=False),
        sa.Column("period_end", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("tenant", "day", "relay"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )


def _activities() -> None:
    op.create_table(
        "activities",
        sa.Column(
            "id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), autoincrement=True, nullable=False
        ),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.Column("activity_type", sa.Text(), nullable=False),
        sa.Column("resource_type", sa.Text(), nullable=False),
        sa.Column("resource_id", sa.Text(), nullable=False),
        sa.Column("data", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        info={"append_only": False},
        sqlite_autoincrement=True,
    )
    op.create_index("activities_by_resource", "activities", ["resource_id", "id"])
    op.create_index("activities_by_tenant", "activities", ["tenant", "created_at"])


def _announcements() -> None:
    op.create_table(
        "announcements",
        sa.Column(
            "id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), autoincrement=True, nullable=False
        ),
        sa.Column("body", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        info={"append_only": False},
        sqlite_autoincrement=True,
    )


def _attempts() -> None:
    op.create_table(
        "attempts",
        sa.Column("id", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("invoice_id", sa.Text(), nullable=False),
        sa.Column("method", sa.Text(), nullable=False),
        sa.Column("target", sa.Text(), nullable=False),
        sa.Column("started_at", sa.BigInteger(), nullable=False),
        sa.Column("asks", sa.BigInteger(), nullable=False),
        sa.Column("answered", sa.Boolean(), nullable=False),
        sa.Column("alerted", sa.Boolean(), nullable=False),
        sa.Column("ended_at", sa.BigInteger(), nullable=True),
        sa.Column("outcome", sa.Text(), nullable=True),
        sa.Column("reason", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("id"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )
    op.create_index("attempts_by_tenant", "attempts", ["tenant", "ended_at"])
    op.create_index(
        "one_live_attempt_per_invoice",
        "attempts",
        ["invoice_id"],
        unique=True,
        sqlite_where=sa.text("ended_at IS NULL"),
        postgresql_where=sa.text("ended_at IS NULL"),
    )


def _balances() -> None:
    op.create_table(
        "balances",
        sa.Column("tenant", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("account", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("microcents", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("tenant", "account"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )


def _coupons() -> None:
    op.create_table(
        "coupons",
        sa.Column("id", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("amount", sa.BigInteger(), nullable=False),
        sa.Column("periods", sa.BigInteger(), nullable=False),
        sa.Column("description", sa.Text(), nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.Column("expires_at", sa.BigInteger(), nullable=False),
        sa.Column("revoked_at", sa.BigInteger(), nullable=True),
        sa.PrimaryKeyConstraint("id"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )
    op.create_index("coupons_by_tenant", "coupons", ["tenant", "expires_at"])


def _hints() -> None:
    op.create_table(
        "hints",
        sa.Column("id", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("type", sa.Text(), nullable=False),
        sa.Column("object_id", sa.Text(), nullable=False),
        sa.Column("received_at", sa.BigInteger(), nullable=False),
        sa.Column("handled_at", sa.BigInteger(), nullable=True),
        sa.PrimaryKeyConstraint("id"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )
    op.create_index(
        "hints_waiting",
        "hints",
        ["tenant"],
        sqlite_where=sa.text("handled_at IS NULL"),
        postgresql_where=sa.text("handled_at IS NULL"),
    )


def _intents() -> None:
    op.create_table(
        "intents",
        sa.Column("purpose", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("params", sa.JSON(), nullable=False),
        sa.Column("expires_at", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("purpose"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )


def _invoices() -> None:
    op.create_table(
        "invoices",
        sa.Column("id", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("customer", sa.Text(), nullable=True),
        sa.Column("status", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("currency", sa.Text(), nullable=False),
        sa.Column("amount_due", sa.BigInteger(), nullable=False),
        sa.Column("amount_remaining", sa.BigInteger(), nullable=False),
        sa.Column("period_start", sa.BigInteger(), nullable=False),
        sa.Column("period_end", sa.BigInteger(), nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.Column("lines", sa.JSON(), nullable=False),
        sa.Column("subscription_id", sa.Text(), nullable=True),
        sa.Column("hosted_url", sa.Text(), nullable=True),
        sa.Column("held", sa.Boolean(), nullable=False),
        sa.Column("processing", sa.Boolean(), nullable=False),
        sa.Column("missing", sa.Boolean(), nullable=False),
        sa.Column("paid_at", sa.BigInteger(), nullable=True),
        sa.Column("paid_by", sa.Text(), nullable=True),
        sa.Column("payment_id", sa.Text(), nullable=True),
        sa.Column("credit_used", sa.BigInteger(), nullable=False),
        sa.Column("prepared", sa.Boolean(), nullable=False),
        sa.Column("overdue", sa.Boolean(), nullable=False),
        sa.Column("failed_at", sa.BigInteger(), nullable=True),
        sa.Column("tried_at", sa.BigInteger(), nullable=True),
        sa.Column("round_started_at", sa.BigInteger(), nullable=True),
        sa.Column("round_step", sa.Text(), nullable=True),
        sa.Column("round_waits_until", sa.BigInteger(), nullable=True),
        sa.Column("round_requested", sa.Boolean(), nullable=False),
        sa.Column("wallet_failure", sa.Text(), nullable=True),
        sa.Column("card_failure", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("id"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )
    op.create_index("invoices_by_status", "invoices", ["status", "id"])
    op.create_index("invoices_by_tenant", "invoices", ["tenant", "created_at"])


def _ledger() -> None:
    op.create_table(
        "ledger",
        sa.Column(
            "id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), autoincrement=True, nullable=False
        ),
        sa.Column("source", sa.Text(), nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("type", sa.Text(), nullable=False),
        sa.Column("from_account", sa.Text(), nullable=False),
        sa.Column("to_account", sa.Text(), nullable=False),
        sa.Column("amount_microcents", sa.BigInteger(), nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.Column("metadata", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        info={"append_only": True},
        sqlite_autoincrement=True,
    )
    op.create_index("ledger_by_tenant", "ledger", ["tenant", "id"])
    op.create_index("ledger_once_per_source", "ledger", ["source"], unique=True)
    _append_only("ledger")


def _notices() -> None:
    op.create_table(
        "notices",
        sa.Column(
            "id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), autoincrement=True, nullable=False
        ),
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("recipient", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("facts", sa.JSON(), nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.Column("written_at", sa.BigInteger(), nullable=True),
        sa.Column("ended_at", sa.BigInteger(), nullable=True),
        sa.Column("outcome", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("id"),
        info={"append_only": False},
        sqlite_autoincrement=True,
    )
    op.create_index("notices_by_recipient", "notices", ["recipient", "ended_at"])
    op.create_index("notices_once_per_key", "notices", ["key"], unique=True)
    op.create_index(
        "notices_waiting",
        "notices",
        ["ended_at"],
        sqlite_where=sa.text("ended_at IS NULL"),
        postgresql_where=sa.text("ended_at IS NULL"),
    )


def _orders() -> None:
    op.create_table(
        "orders",
        sa.Column("id", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("relay", sa.Text(), nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("paid_at", sa.BigInteger(), nullable=True),
        sa.Column("asks", sa.BigInteger(), nullable=False),
        sa.Column("asked_at", sa.BigInteger(), nullable=True),
        sa.Column("error", sa.Text(), nullable=True),
        sa.Column("ended_at", sa.BigInteger(), nullable=True),
        sa.Column("is_open", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )
    op.create_index("orders_by_relay", "orders", ["relay"])
    op.create_index(
        "orders_open",
        "orders",
        ["tenant"],
        sqlite_where=sa.text("is_open"),
        postgresql_where=sa.text("is_open"),
    )


def _payments() -> None:
    op.create_table(
        "payments",
        sa.Column("id", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("invoice_id", sa.Text(), nullable=False),
        sa.Column("method", sa.Text(), nullable=False),
        sa.Column("amount", sa.BigInteger(), nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("note", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("id"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )
    op.create_index(
        "one_payment_per_invoice",
        "payments",
        ["invoice_id"],
        unique=True,
        sqlite_where=sa.text("state <> 'returned'"),
        postgresql_where=sa.text("state <> 'returned'"),
    )
    op.create_index("payments_by_tenant", "payments", ["tenant", "state"])


def _pool_entries() -> None:
    op.create_table(
        "pool_entries",
        sa.Column(
            "id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), autoincrement=True, nullable=False
        ),
        sa.Column("pool", sa.Text(), nullable=False),
        sa.Column("type", sa.Text(), nullable=False),
        sa.Column("microcredits", sa.BigInteger(), nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        info={"append_only": False},
        sqlite_autoincrement=True,
    )
    op.create_index("pool_entries_by_pool", "pool_entries", ["pool", "created_at"])


def _pools() -> None:
    op.create_table(
        "pools",
        sa.Column("id", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.Column("cycle_start", sa.BigInteger(), nullable=False),
        sa.Column("monthly_credits", sa.BigInteger(), nullable=False),
        sa.Column("granted_credits", sa.BigInteger(), nullable=False),
        sa.Column("balance_microcredits", sa.BigInteger(), nullable=False),
        sa.Column("allocated_at", sa.BigInteger(), nullable=True),
        sa.Column("active", sa.Boolean(), nullable=False),
        sa.Column("is_granted", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )
    op.create_index("pools_by_tenant", "pools", ["tenant"])


def _quotes() -> None:
    op.create_table(
        "quotes",
        sa.Column("payment_hash", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("invoice_id", sa.Text(), nullable=True),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("bolt11", sa.Text(), nullable=False),
        sa.Column("amount", sa.BigInteger(), nullable=False),
        sa.Column("amount_sats", sa.BigInteger(), nullable=False),
        sa.Column("rate", sa.Text(), nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.Column("expires_at", sa.BigInteger(), nullable=False),
        sa.Column("check_at", sa.BigInteger(), nullable=True),
        sa.Column("checked_at", sa.BigInteger(), nullable=True),
        sa.Column("paid_at", sa.BigInteger(), nullable=True),
        sa.Column("received_msats", sa.BigInteger(), nullable=True),
        sa.PrimaryKeyConstraint("payment_hash"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )
    op.create_index("quotes_by_tenant", "quotes", ["tenant", "created_at"])
    op.create_index(
        "quotes_watched",
        "quotes",
        ["tenant"],
        sqlite_where=sa.text("check_at IS NOT NULL"),
        postgresql_where=sa.text("check_at IS NOT NULL"),
    )


def _readings() -> None:
    op.create_table(
        "readings",
        sa.Column("relay", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("meter", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("at", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("value", sa.BigInteger(), nullable=False),
        sa.Column("breakdown", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("relay", "meter", "at"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )


def _relays() -> None:
    op.create_table(
        "relays",
        sa.Column("id", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("subdomain", sa.Text(), nullable=False),
        sa.Column("plan", sa.Text(), nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.Column("switched_on", sa.Boolean(), nullable=False),
        sa.Column("status", sa.Text(), nullable=False),
        sa.Column("stripe_subscription_item_id", sa.Text(), nullable=True),
        sa.Column("synced", sa.Boolean(), nullable=False),
        sa.Column("sync_error", sa.Text(), nullable=True),
        sa.Column("platform_seq", sa.BigInteger(), nullable=False),
        sa.Column("billing_seq", sa.BigInteger(), nullable=False),
        sa.Column("awaits_payment", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )
    op.create_index("relays_by_plan", "relays", ["plan"])
    op.create_index("relays_by_subdomain", "relays", ["subdomain"])
    op.create_index("relays_by_tenant", "relays", ["tenant"])


def _runs() -> None:
    op.create_table(
        "runs",
        sa.Column("schedule", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("slot", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("finished_at", sa.BigInteger(), nullable=False),
        sa.Column("counts", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("schedule", "slot"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )


def _security_log() -> None:
    op.create_table(
        "security_log",
        sa.Column(
            "id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), autoincrement=True, nullable=False
        ),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.Column("admin", sa.Text(), nullable=False),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("details", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        info={"append_only": False},
        sqlite_autoincrement=True,
    )


def _seen_reports() -> None:
    op.create_table(
        "seen_reports",
        sa.Column("id", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("received_at", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )
    op.create_index("seen_reports_by_age", "seen_reports", ["received_at"])


def _settings() -> None:
    op.create_table(
        "settings",
        sa.Column("name", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("value", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("name"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )


def _spendings() -> None:
    op.create_table(
        "spendings",
        sa.Column("id", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("account", sa.Text(), nullable=False),
        sa.Column("amount", sa.BigInteger(), nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("customer_id", sa.Text(), nullable=True),
        sa.Column("invoice_id", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("id"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )
    op.create_index("spendings_by_age", "spendings", ["created_at"])
    op.create_index("spendings_by_invoice", "spendings", ["invoice_id"])
    op.create_index("spendings_by_tenant", "spendings", ["tenant", "state"])


def _statements() -> None:
    op.create_table(
        "statements",
        sa.Column("id", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("month", sa.BigInteger(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("items", sa.JSON(), nullable=False),
        sa.Column("coupons", sa.JSON(), nullable=False),
        sa.Column("overdrawn_microcents", sa.BigInteger(), nullable=False),
        sa.Column("brought_microcents", sa.BigInteger(), nullable=False),
        sa.Column("carried_microcents", sa.BigInteger(), nullable=False),
        sa.Column("total", sa.BigInteger(), nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.Column("lines", sa.JSON(), nullable=False),
        sa.Column("invoice_id", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("id"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )
    op.create_index("statements_by_month", "statements", ["month", "state", "tenant"])
    op.create_index("statements_by_tenant", "statements", ["tenant", "month"])


def _stream_events() -> None:
    op.create_table(
        "stream_events",
        sa.Column("id", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("topic", sa.Text(), nullable=False),
        sa.Column("received_at", sa.BigInteger(), nullable=False),
        sa.Column("error", sa.Text(), nullable=True),
        sa.Column("text", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("id"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )
    op.create_index("stream_events_by_age", "stream_events", ["received_at"])


def _subscriptions() -> None:
    op.create_table(
        "subscriptions",
        sa.Column("id", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("status", sa.Text(), nullable=False),
        sa.Column("items", sa.JSON(), nullable=False),
        sa.Column("period_end", sa.BigInteger(), nullable=False),
        sa.Column("anchor", sa.BigInteger(), nullable=False),
        sa.Column("ended_at", sa.BigInteger(), nullable=True),
        sa.Column("ended_by_us", sa.Boolean(), nullable=False),
        sa.Column("credit_due", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )
    op.create_index("subscriptions_by_tenant", "subscriptions", ["tenant"])


def _tenants() -> None:
    op.create_table(
        "tenants",
        sa.Column("pubkey", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.Column("pay_token", sa.Text(), nullable=False),
        sa.Column("nwc_url_encrypted", sa.Text(), nullable=True),
        sa.Column("nwc_error", sa.Text(), nullable=True),
        sa.Column("stripe_customer_id", sa.Text(), nullable=True),
        sa.Column("stripe_subscription_id", sa.Text(), nullable=True),
        sa.Column("newest_card_id", sa.Text(), nullable=True),
        sa.Column("past_due_at", sa.BigInteger(), nullable=True),
        sa.Column("reminded_of", sa.BigInteger(), nullable=True),
        sa.Column("first_round_at", sa.BigInteger(), nullable=True),
        sa.Column("suspended_at", sa.BigInteger(), nullable=True),
        sa.Column("suspension_cause", sa.Text(), nullable=True),
        sa.Column("resuming_since", sa.BigInteger(), nullable=True),
        sa.Column("stripe_credit", sa.BigInteger(), nullable=False),
        sa.Column("credit_unverified", sa.Boolean(), nullable=False),
        sa.Column("unreachable_since", sa.BigInteger(), nullable=True),
        sa.Column("burst_began_ms", sa.BigInteger(), nullable=True),
        sa.Column("changed_at_ms", sa.BigInteger(), nullable=True),
        sa.Column("addons", sa.JSON(), nullable=False),
        sa.Column("granted_addons", sa.JSON(), nullable=False),
        sa.Column("anchor_at", sa.BigInteger(), nullable=True),
        sa.Column("window_ends_at", sa.BigInteger(), nullable=True),
        sa.PrimaryKeyConstraint("pubkey"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )
    op.create_index(
        "tenants_anchored",
        "tenants",
        ["anchor_at"],
        sqlite_where=sa.text("anchor_at IS NOT NULL"),
        postgresql_where=sa.text("anchor_at IS NOT NULL"),
    )
    op.create_index("tenants_by_customer", "tenants", ["stripe_customer_id"], unique=True)
    op.create_index("tenants_by_token", "tenants", ["pay_token"], unique=True)


def _uses() -> None:
    op.create_table(
        "uses",
        sa.Column("relay", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("meter", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("month", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("tenant", sa.Text(), nullable=False),
        sa.Column("quantity", sa.BigInteger(), nullable=False),
        sa.Column("counted_until", sa.BigInteger(), nullable=False),
        sa.Column("charged_microcents", sa.BigInteger(), nullable=False),
        sa.Column("stated_microcents", sa.BigInteger(), nullable=False),
        sa.Column("prepaid_microcents", sa.BigInteger(), nullable=False),
        sa.Column("microcredits", sa.BigInteger(), nullable=False),
        sa.Column("drawn_microcredits", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("relay", "meter", "month"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )
    op.create_index("uses_by_tenant", "uses", ["tenant", "month"])
    op.create_index(
        "uses_to_draw",
        "uses",
        ["tenant"],
        sqlite_where=sa.text("microcredits > drawn_microcredits"),
        postgresql_where=sa.text("microcredits > drawn_microcredits"),
    )
    op.create_index(
        "uses_to_state",
        "uses",
        ["tenant"],
        sqlite_where=sa.text("charged_microcents > stated_microcents"),
        postgresql_where=sa.text("charged_microcents > stated_microcents"),
    )


def _work() -> None:
    op.create_table(
        "work",
        sa.Column("kind", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("key", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("due_at_ms", sa.BigInteger(), nullable=True),
        sa.Column("lease", sa.Text(), nullable=True),
        sa.Column("lease_until_ms", sa.BigInteger(), nullable=True),
        sa.Column("failures", sa.BigInteger(), nullable=False),
        sa.Column("error", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("kind", "key"),
        info={"append_only": False},
        sqlite_autoincrement=False,
    )
    op.create_index(
        "work_by_due_time",
        "work",
        ["due_at_ms"],
        sqlite_where=sa.text("due_at_ms IS NOT NULL"),
        postgresql_where=sa.text("due_at_ms IS NOT NULL"),
    )
    op.create_index(
        "work_failing",
        "work",
        ["failures"],
        sqlite_where=sa.text("failures > 0"),
        postgresql_where=sa.text("failures > 0"),
    )
    op.create_index(
        "work_leased",
        "work",
        ["lease_until_ms"],
        sqlite_where=sa.text("lease_until_ms IS NOT NULL"),
        postgresql_where=sa.text("lease_until_ms IS NOT NULL"),
    )


def _append_only(table: str) -> None:
    refusal = f"'{table} is append-only: undo a mistake with a new entry'"
    if op.get_bind().dialect.name == "sqlite":
        for verb in ("update", "delete"):
            op.execute(
                f"CREATE TRIGGER {table}_no_{verb} BEFORE {verb} ON {table} "
                f"BEGIN SELECT RAISE(ABORT, {refusal}); END"
            )
    else:
        op.execute(
            f"CREATE FUNCTION {table}_refuse() RETURNS trigger LANGUAGE plpgsql "
            f"AS $$ BEGIN RAISE {refusal} USING ERRCODE = 'restrict_violation'; END $$"
        )
        op.execute(
            f"CREATE TRIGGER {table}_append_only BEFORE UPDATE OR DELETE ON {table} "
            f"FOR EACH ROW EXECUTE FUNCTION {table}_refuse()"
        )
