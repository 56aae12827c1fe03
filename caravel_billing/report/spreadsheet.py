"""A month's payments as CSV for an accountant."""

import codecs
import csv
from datetime import UTC, datetime
from decimal import Decimal
from typing import IO

from caravel_billing.money import major_units
from caravel_billing.report.payments import Receipt, receipts
from caravel_billing.store.transaction import Tx
from caravel_billing.validation import one_line

COLUMNS = (
    "time_utc",
    "tenant",
    "invoice",
    "method",
    "sats",
    "rate",
    "amount",
    "currency",
    "reference",
    "note",
)


def write_csv(tx: Tx, month: int, currency: str, file: IO[bytes]) -> None:
    writer = csv.writer(codecs.getwriter("utf-8-sig")(file))  # without the mark, Excel misreads UTF-8
    writer.writerow(COLUMNS)
    writer.writerows(_row(receipt, currency) for receipt in receipts(tx, month))


def as_text(text: str | None) -> str:
    """A cell that no spreadsheet evaluates, even one that splits the line at semicolons."""
    return ";".join(_defused(part) for part in one_line(text or "").split(";"))


def _defused(text: str) -> str:
    return f"'{text}" if text.lstrip(' "').startswith(("=", "+", "-", "@")) else text


def _row(receipt: Receipt, currency: str) -> tuple[object, ...]:
    return (
        f"{datetime.fromtimestamp(receipt.at, UTC):%Y-%m-%d %H:%M:%S}",
        as_text(receipt.tenant),
        as_text(receipt.invoice_id),
        receipt.method,
        receipt.sats,
        receipt.rate and f"{Decimal(receipt.rate):f}",
        major_units(receipt.amount, currency),
        currency.upper(),
        as_text(receipt.reference),
        as_text(receipt.note),
    )
