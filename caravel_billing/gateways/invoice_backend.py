"""All that collection needs of whoever keeps the invoices: Stripe, or our own books."""

from dataclasses import dataclass, field, replace
from typing import Literal, Protocol

from caravel_billing.base.errors import BillingError
from caravel_billing.base.tax_rate import LineTax, TaxRate


class BackendRefused(BillingError):
    """The backend answered no, and did nothing."""

    code = "refused"


@dataclass(frozen=True)
class Line:
    description: str
    amount: int
    period_start: int
    period_end: int
    subscription_id: str | None = None
    proration: bool = False
    reference: str | None = None  # our id, on a line that we added
    discount: int = 0  # already taken off `amount`
    is_one_off: bool = False  # an item that was added to the invoice, and no plan of a subscription
    price_id: str | None = None
    tax: int = 0  # on top of `amount`
    tax_rates: list[str] = field(default_factory=list)  # empty where Stripe works the tax out itself
    taxes: list[LineTax] = field(default_factory=list)  # on top of `amount`, or included in it
    keeps_tax: bool = False  # what tax it bears, if any, is settled: its invoice's rate is not for it

    @property
    def all_tax(self) -> int:
        return sum(each["amount"] for each in self.taxes)

    @property
    def own_rate(self) -> TaxRate | None:
        """The installation's rate that it bears, unless it bears someone else's too."""
        if len(self.taxes) != 1 or not (tax := self.taxes[0])["is_own"]:
            return None
        return TaxRate(tax["name"], str(tax["percent"]), tax["included"])

    def bearing(self, taxes: list[LineTax]) -> "Line":
        return replace(self, taxes=taxes, tax=sum(each["amount"] for each in taxes if not each["included"]))

    def at_rate(self, rate: TaxRate | None) -> "Line":
        return self.bearing([rate.line_tax(rate.tax_in(self.amount))] if rate else [])


@dataclass(frozen=True)
class RemoteInvoice:
    """An invoice as its backend has it now."""

    id: str
    customer_id: str  # empty on an invoice of our own
    status: Literal["draft", "open", "paid", "void", "uncollectible", "closed"]
    reason: Literal["first", "renewal", "adjustment", "manual", "statement", "arrears", "increase", "order"]
    subscription_id: str | None
    currency: str
    amount_due: int
    amount_remaining: int
    created_at: int
    lines: tuple[Line, ...]
    hosted_url: str | None
    held: bool
    processing: bool
    paid_at: int | None
    paid_by_card: bool
    payment_id: str | None  # the payment of ours that we said had settled it
    reference: str | None = None  # our id, on one that we made
    credit_used: int = 0  # of the customer balance; negative where it left a debit there
    credit_before: int = 0  # in the customer balance, as it was finalised
    given_back: int = 0  # by credit notes
    tax: int = 0  # on top of its lines or included in them
    due_at: int | None = None
    is_marked: bool = False  # its subscription says that this installation made it
    from_pause: bool | None = None  # made while collection was paused; None where this answer cannot tell
    voided_at: int | None = None
    failed_debit: str | None = None  # the bank account whose latest payment of it failed

    @property
    def total(self) -> int:
        return sum(line.amount for line in self.lines)


class InvoiceBackend(Protocol):
    """A `key` makes a change happen once, however often it is sent. The caller stores each answer."""

    async def invoice(self, invoice_id: str) -> RemoteInvoice | None: ...

    async def mark_paid(self, invoice_id: str, payment_id: str, *, key: str) -> RemoteInvoice:
        """With money that we hold. Raises `BackendRefused` unless the invoice is owed."""

    async def void(self, invoice_id: str, *, key: str) -> RemoteInvoice:
        """Raises `BackendRefused` unless the invoice is owed."""
