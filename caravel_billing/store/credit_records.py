"""The stored records of the ledger, and of what tenants have prepaid."""

from dataclasses import dataclass
from typing import Any, Literal

from caravel_billing.store.schema import index, table

CASH = "cash"  # the account of what a tenant has with us. Each coupon is an account too, under its id
COUPON_PREFIX = "cpn_"

SpendingKind = Literal["transfer", "line", "payment"]
CouponStatus = Literal["active", "used", "expired"]


@dataclass(frozen=True, slots=True)
class Entry:
    """One movement in the ledger."""

    id: int
    source: str  # what caused it; unique, so that nothing is posted twice
    tenant: str
    type: str
    from_account: str
    to_account: str
    amount_microcents: int
    created_at: int
    metadata: dict[str, Any]


ledger = table(
    "ledger",
    Entry,
    index("ledger_once_per_source", "source", unique=True),
    index("ledger_by_tenant", "tenant", "id"),
    serial=True,
    append_only=True,
)


@dataclass(frozen=True, slots=True)
class Balance:
    """The sum of one account's entries."""

    tenant: str
    account: str
    microcents: int


balances = table("balances", Balance, key=("tenant", "account"))


@dataclass(frozen=True, slots=True)
class Coupon:
    """What is left of it is the balance of the ledger account that has its id."""

    id: str
    tenant: str
    amount: int
    periods: int
    description: str
    created_at: int
    expires_at: int
    revoked_at: int | None = None


coupons = table("coupons", Coupon, index("coupons_by_tenant", "tenant", "expires_at"))


@dataclass(frozen=True, slots=True)
class Spending:
    """Credit that has left the tenant's balance. Its id is its ledger entry's source, and its name in Stripe.

    A `transfer` moves cash to the Stripe customer balance, or back if negative. A `line` is a negative
    line on an invoice. A `payment` is one account's part in paying an invoice that is already open.
    """

    id: str
    tenant: str
    kind: SpendingKind
    account: str
    amount: int
    created_at: int
    state: Literal["pending", "placed", "returned"]
    customer_id: str | None = None
    invoice_id: str | None = None  # a line has none while it waits for a new subscription's first invoice


spendings = table(
    "spendings",
    Spending,
    index("spendings_by_tenant", "tenant", "state"),
    index("spendings_by_invoice", "invoice_id"),
    index("spendings_by_age", "created_at"),
)


@dataclass(frozen=True, slots=True)
class TaxCredit:
    """The installation's tax in a credit that is on no invoice, as for unused time. Reports take it off."""

    id: str  # the source of its ledger entry, or its balance transaction in Stripe
    tenant: str
    tax: int  # negative where a credit was taken back
    created_at: int
    note: str


tax_credits = table("tax_credits", TaxCredit, index("tax_credits_by_age", "created_at"))
