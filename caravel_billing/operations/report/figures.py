"""What a report holds. Amounts are minor units, and nothing here names a tenant or a relay."""

from typing import Literal

from pydantic import BaseModel

PaymentMethod = Literal["wallet", "lightning", "deposit", "surplus", "card", "hand", "outside"]
Method = Literal[PaymentMethod, "refund", "dispute"]


class Recurring(BaseModel):
    plan: str
    kind: Literal["relay", "addon"]
    active: int
    amount: int | None  # a month; None for a plan that is no longer configured


class PayingTenants(BaseModel):
    at_start: int
    new: int
    lost: int

    @property
    def at_end(self) -> int:
        return self.at_start + self.new - self.lost


class Collected(BaseModel):
    method: Method
    payments: int = 0
    sats: int = 0
    amount: int = 0


class Tax(BaseModel):
    paid: int = 0  # on the invoices that were paid
    refunded: int = 0
    disputed: int = 0
    credited: int = 0  # given back with credit for unused time or withdrawn usage


class Owed(BaseModel):
    days: str
    invoices: int
    amount: int


class Credit(BaseModel):
    cash: int
    coupons: int
    overdrawn: int
    in_stripe: int  # as of `produced_at`: we keep no history of it


class MeterUse(BaseModel):
    meter: str
    quantity: int | None  # a counter's sum, or a gauge's total at the end; None where it is withheld
    microcredits: int
    amount: int


class Totals(BaseModel):
    recurring: int
    collected: int  # after refunds and disputes
    collected_sats: int
    owed: int
    credit: int
    usage: int
    refunded: int = 0  # less refunds that failed
    disputed: int = 0  # less disputes that were won
    tax: int = 0


class Report(BaseModel):
    """It is stored as JSON, so a field that is added later needs a default."""

    month: str
    currency: str
    running: bool
    kept: bool = False
    as_of: int
    produced_at: int
    totals: Totals
    recurring: list[Recurring]
    collected: list[Collected]
    owed: list[Owed]
    credit: Credit
    usage: list[MeterUse]
    tax: Tax | None = None  # None in a report that was kept by 0.1.0
    tenants: PayingTenants | None = None  # likewise
    went_back_unreported: int = 0  # by the month's refunds and disputes that became known after it was kept

    @property
    def is_empty(self) -> bool:
        has_use = any(each.quantity or each.microcredits for each in self.usage)
        has_payments = any(each.amount for each in self.collected)  # refunds can bring the total to nothing
        has_tenants = self.tenants is not None and bool(self.tenants.at_start or self.tenants.new)
        has_amounts = self.credit.overdrawn or any(self.totals.model_dump().values())
        return not (has_use or has_payments or has_tenants or has_amounts)
