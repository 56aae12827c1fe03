"""The stored record of an issued invoice or a credit note. The database refuses to change a numbered one."""

from dataclasses import dataclass
from typing import Any, Literal

from caravel_billing.store.schema import index, table

Series = Literal["invoice", "credit_note"]


@dataclass(frozen=True, slots=True)
class Document:
    """Its amounts are what it adds to the tenant's bill, so a credit note's are negative."""

    id: str  # an invoice's is that invoice's own
    series: Series
    tenant: str
    invoice_id: str  # the one that it is, or corrects
    issued_at: int
    currency: str
    seller: dict[str, Any]  # `name`, `address` and `tax_id`, each None where there was none
    buyer: dict[str, Any]
    lines: list[dict[str, Any]]  # `description`, `amount`, `discount`, `period_start` and `period_end`
    taxes: list[dict[str, Any]]  # for each rate: `name`, `percent`, `included`, `amount` and `taxable`
    total: int  # with tax, after coupons, and before anything was paid
    tax_exemption: str | None = None
    from_balance: int = 0  # paid as it was issued; negative where an earlier debt was added to it
    source: str | None = None  # what a credit note accounts for, so that nothing is credited twice
    position: int | None = None  # in its series, from 1. It and the number are given as it is committed
    number: str | None = None

    @property
    def tax(self) -> int:
        return sum(each["amount"] for each in self.taxes)

    @property
    def subtotal(self) -> int:
        """Below the total by the tax that is on top of the prices."""
        return sum(line["amount"] for line in self.lines)


documents = table(
    "documents",
    Document,
    index("documents_once_per_position", "series", "position", unique=True),
    index("documents_by_invoice", "invoice_id"),
    index("documents_by_tenant", "tenant", "source"),
    index("documents_by_number", "number"),
)
