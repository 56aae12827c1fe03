"""A rate of tax, and the tax that it puts on an amount."""

from dataclasses import dataclass
from fractions import Fraction
from typing import TypedDict

from caravel_billing.base.money import half_up

UNNAMED = "Tax"


class LineTax(TypedDict):
    """One tax on one invoice line, as it is stored with the line."""

    name: str
    percent: str | None  # None for a rate in Stripe of which we have seen only the id
    included: bool
    amount: int
    is_own: bool  # the installation's, and not one that someone added in Stripe
    rate_id: str | None  # in Stripe


@dataclass(frozen=True)
class TaxRate:
    name: str
    percent: str  # a decimal with no needless zero: "24", "7.7"
    included: bool

    @property
    def key(self) -> str:
        return f"{self.percent}:{'included' if self.included else 'on_top'}:{self.name}"

    @classmethod
    def from_key(cls, key: str) -> "TaxRate":
        percent, how, name = key.split(":", 2)
        return cls(name, percent, how == "included")

    def tax_in(self, amount: int) -> int:
        """At 24%, 500 bears 120 on top or holds 97. A credit gives back what the same charge bore."""
        percent = Fraction(self.percent)
        size = half_up(abs(amount) * percent / (100 + percent if self.included else 100))
        return size if amount > 0 else -size

    def on_top_of(self, amount: int) -> int:
        return 0 if self.included else self.tax_in(amount)

    def line_tax(self, tax: int, rate_id: str | None = None) -> LineTax:
        return LineTax(
            name=self.name,
            percent=self.percent,
            included=self.included,
            amount=tax,
            is_own=True,
            rate_id=rate_id,
        )
