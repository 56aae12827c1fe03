"""The stored records of usage. A `month` is the time at which that UTC month begins."""

from dataclasses import dataclass
from typing import Any, Literal

from caravel_billing.store.schema import index, table

MICROCREDITS = 1_000_000  # in one credit

PoolEntryType = Literal["opening", "allocation", "usage", "expiry", "overage"]


@dataclass(frozen=True, slots=True)
class SeenReport:
    """Kept so that a repeated id counts once."""

    id: str
    received_at: int


seen_reports = table("seen_reports", SeenReport, index("seen_reports_by_age", "received_at"))


@dataclass(frozen=True, slots=True)
class Reading:
    """A snapshot of a gauge, which holds until the next."""

    relay: str
    meter: str
    at: int
    value: int
    breakdown: dict[str, int]


readings = table("readings", Reading, key=("relay", "meter", "at"))


@dataclass(frozen=True, slots=True)
class Accrual:
    """One relay's hourly charges of one day, until they are settled. It holds no size."""

    tenant: str
    day: int
    relay: str
    meter: str
    microcents: int
    rate_microcents_per_gib_per_hour: int
    ticks: int
    period_start: int
    period_end: int


accruals = table("accruals", Accrual, key=("tenant", "day", "relay"))


@dataclass(frozen=True, slots=True)
class Use:
    """What one relay has used of one meter in one month, and how much of that has been passed on."""

    relay: str
    meter: str
    month: int
    tenant: str
    quantity: int = 0  # a counter's sum; a gauge's hours times its excess; nothing where priced by the hour
    counted_until: int = 0
    charged_microcents: int = 0
    stated_microcents: int = 0  # the part that is on a statement
    prepaid_microcents: int = 0  # the part of the rest that has already left the balance
    microcredits: int = 0
    drawn_microcredits: int = 0  # the part that has left the pool


uses = table(
    "uses",
    Use,
    index("uses_by_tenant", "tenant", "month"),
    index("uses_to_state", "tenant", where="charged_microcents > stated_microcents"),
    index("uses_to_draw", "tenant", where="microcredits > drawn_microcredits"),
    key=("relay", "meter", "month"),
)


@dataclass(frozen=True, slots=True)
class Pool:
    id: str  # its relay's, or `addon:ID:PUBKEY`
    tenant: str
    created_at: int
    cycle_start: int
    monthly_credits: int = 0
    granted_credits: int = 0  # in this cycle
    balance_microcredits: int = 0
    allocated_at: int | None = None
    active: bool = True
    is_granted: bool = False  # this cycle's credits have been


pools = table("pools", Pool, index("pools_by_tenant", "tenant"))


@dataclass(frozen=True, slots=True)
class PoolEntry:
    id: int
    pool: str
    type: PoolEntryType
    microcredits: int
    created_at: int


pool_entries = table(
    "pool_entries", PoolEntry, index("pool_entries_by_pool", "pool", "created_at"), serial=True
)


@dataclass(frozen=True, slots=True)
class Statement:
    """A month's usage. What is charged, brought forward or overdrawn ends up billed or carried."""

    id: str
    tenant: str
    month: int
    state: Literal["frozen", "itemised", "issued", "invoiced", "closed"]  # closed with nothing to bill
    items: list[dict[str, Any]]  # each relay's and meter's charge
    coupons: list[dict[str, Any]]
    overdrawn_microcents: int  # the part of the hourly charges that it bills
    brought_microcents: int
    carried_microcents: int
    total: int
    created_at: int
    lines: list[dict[str, Any]]
    invoice_id: str | None = None


statements = table(
    "statements",
    Statement,
    index("statements_by_tenant", "tenant", "month"),
    index("statements_by_month", "month", "state", "tenant"),
)
