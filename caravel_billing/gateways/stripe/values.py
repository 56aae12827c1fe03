"""Stripe's objects and errors, as our own small values."""

from dataclasses import dataclass
from typing import Literal

from caravel_billing.base.clock import Interval
from caravel_billing.base.errors import Refused, Unavailable
from caravel_billing.base.tax_rate import TaxRate
from caravel_billing.gateways.invoice_backend import BackendRefused

ENDED = ("canceled", "incomplete_expired")


class StripeUnavailable(Unavailable):
    """No answer: the call may or may not have taken effect. Repeating it under the same key is safe."""

    code = "stripe-unavailable"


class StripeServerError(StripeUnavailable):
    """It answered with a server error, which that key will now replay. The call may have taken effect."""


class StripeRefused(BackendRefused):
    code = "stripe-refused"


class StripeNotFound(StripeRefused):
    def __init__(self, message: str, param: str) -> None:
        super().__init__(message)
        self.param = param


class WithoutStripe(Refused):
    code = "cards-unavailable"

    def __init__(self) -> None:
        super().__init__("This host takes no cards: it bills by Lightning alone.")


class CardDeclined(StripeRefused):
    """The message is in our own words, fit for a DM."""

    code = "card-declined"

    def __init__(self, message: str, *, do_not_retry: bool) -> None:
        super().__init__(message)
        self.do_not_retry = do_not_retry


@dataclass(frozen=True)
class Event:
    id: str
    type: str
    object_id: str  # for a refund or dispute its charge, and for a credit note its invoice
    customer_id: str | None


@dataclass(frozen=True)
class Item:
    id: str
    price_id: str
    quantity: int
    lookup_key: str | None = None
    plan: str | None = None


@dataclass(frozen=True)
class ItemChange:
    """Without an item's id it adds one; a quantity of zero removes it."""

    item_id: str | None
    price_id: str | None
    quantity: int


@dataclass(frozen=True)
class RemoteSubscription:
    id: str
    customer_id: str
    status: str
    items: tuple[Item, ...]
    created_at: int
    period_end: int
    anchor: int
    ended_at: int | None
    tenant: str | None  # set on those that this installation made
    cancelled_by_us: bool
    latest_invoice_id: str | None = None
    resumed_period: tuple[int, int] | None = None  # the start and length of the one whose rest it began on
    collection_paused: bool = False
    tax_rates: tuple[str, ...] = ()  # the default ones that someone else added, unless they are archived
    has_foreign_tax: bool = False  # by such a rate, archived or not, or by Stripe's automatic tax
    own_tax: TaxRate | None = None
    interval: Interval = "month"
    goes_monthly: bool = False


@dataclass(frozen=True)
class Card:
    id: str
    brand: str
    last4: str
    exp_month: int
    exp_year: int
    is_default: bool
    customer_id: str | None


@dataclass(frozen=True)
class Charge:
    id: str
    amount: int
    amount_refunded: int
    currency: str
    status: Literal["succeeded", "pending", "failed"]
    brand: str
    last4: str
    invoice_id: str | None
    created_at: int


@dataclass(frozen=True)
class BalanceChange:
    id: str
    credit: int  # positive is in the tenant's favour
    credit_after: int
    reference: str | None
    invoice_id: str | None
    tax: int = 0  # the part of `credit` that gives back tax


@dataclass(frozen=True)
class AddedLine:
    id: str
    invoice_id: str | None


@dataclass(frozen=True)
class ChargeLinks:
    customer_id: str | None
    card_id: str | None
    intent_id: str | None


@dataclass(frozen=True)
class RemoteReversal:
    """A refund, or a dispute that is more than an inquiry."""

    id: str
    kind: Literal["refund", "dispute"]
    charge_id: str
    customer_id: str | None  # only from a list of everyone's
    amount: int
    status: str
    created_at: int
    is_undone: bool  # the refund failed, or the dispute was won
    reference: str | None = None  # of a refund that billing asked for


@dataclass(frozen=True)
class CreditNote:
    invoice_id: str
    amount: int
    refunds: dict[str, int]  # how much of each refund it accounts for


@dataclass(frozen=True)
class Price:
    id: str
    is_archived: bool  # it is, or its product
