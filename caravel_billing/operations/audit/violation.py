"""What an audit reports."""

from dataclasses import dataclass
from typing import Literal

Check = Literal[
    "subscription",
    "amount",
    "collected-twice",
    "quote",
    "wallet",
    "invoice",
    "number",
    "ledger",
    "transfer",
    "suspension",
    "notice",
    "work",
    "unchecked",
    "note",
]
NOTE: Check = "note"  # what cannot be told either way; it is shown, and fails nothing


@dataclass(frozen=True)
class Violation:
    check: Check
    tenant: str | None
    detail: str
