"""Integer money: minor units on invoices, microcents in the ledger, whole sats on Lightning."""

import math
from decimal import Decimal
from fractions import Fraction

MICROCENTS = 1_000_000  # in one minor unit
SATS_PER_BITCOIN = 100_000_000

_NO_DECIMALS = frozenset(
    ["bif", "clp", "djf", "gnf", "jpy", "kmf", "krw", "mga", "pyg", "rwf", "vnd", "vuv", "xaf", "xof", "xpf"]
)
_THREE_DECIMALS = frozenset(["bhd", "jod", "kwd", "omr", "tnd"])
SYMBOLS = {"usd": "$", "eur": "€", "gbp": "£", "jpy": "¥"}


def decimals(currency: str) -> int:
    """How many digits of an amount, as Stripe writes it, stand after the point."""
    return 0 if currency in _NO_DECIMALS else 3 if currency in _THREE_DECIMALS else 2


def half_up(value: Fraction) -> int:
    """Rounds halves away from zero, so that a credit mirrors its charge."""
    size = math.floor(abs(value) + Fraction(1, 2))
    return size if value >= 0 else -size


def sats_for(amount: int, price: Decimal, currency: str) -> int:
    """What `amount` minor units cost when one bitcoin is `price` major units, rounded up."""
    return math.ceil(Fraction(amount * SATS_PER_BITCOIN, 10 ** decimals(currency)) / Fraction(price))


def major_units(amount: int, currency: str) -> Decimal:
    return Decimal(amount).scaleb(-decimals(currency))


def format_amount(amount: int, currency: str) -> str:
    """`$1,250.00`, or `1,250.00 CHF` for a currency without a well-known symbol."""
    digits = f"{major_units(abs(amount), currency):,}"
    sign = "-" if amount < 0 else ""
    symbol = SYMBOLS.get(currency)
    return f"{sign}{symbol}{digits}" if symbol else f"{sign}{digits} {currency.upper()}"
