"""What an audit reports."""

from dataclasses import dataclass
from typing import Literal

Check = Literal[
    "subscription",
    "collected-twice",
    "quote",
    "wallet",
    "invoice",
    "ledger",
    "transfer",
    "suspension",
    "notice",
    "work",
    "unchecked",
]


@dataclass(frozen=True)
class Breach:
    check: Check
    tenant: str | None
    detail: str
