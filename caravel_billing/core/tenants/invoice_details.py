"""What a tenant's invoices say of them. An invoice keeps the details that it was issued with."""

import re
import unicodedata

from caravel_billing.base.errors import InvalidInput
from caravel_billing.core.tenants.account import get_tenant
from caravel_billing.store.records import Tenant
from caravel_billing.store.transaction import Tx

MAX_CHARS = {"billing_name": 200, "billing_address": 500, "tax_id": 60}
MAX_ADDRESS_LINES = 8
_WORDS = {"billing_name": "The name", "billing_address": "The address", "tax_id": "The tax id"}


def change_details(tx: Tx, pubkey: str, **details: str | None) -> None:
    """None leaves a detail as it is, and empty text removes it."""
    get_tenant(tx, pubkey, lock=True)
    if changes := {name: _tidy(name, text) or None for name, text in details.items() if text is not None}:
        tx.change(Tenant, pubkey, **changes)


def _tidy(name: str, text: str) -> str:
    if len(text) > MAX_CHARS[name]:
        raise InvalidInput(f"{_WORDS[name]} is over the limit of {MAX_CHARS[name]} characters.")
    lines = [line for each in text.splitlines() if (line := re.sub(r"[ \t]+", " ", each).strip())]
    if any(unicodedata.category(each) in ("Cc", "Cs") for line in lines for each in line):
        raise InvalidInput(f"{_WORDS[name]} holds a character that cannot be printed.")
    if name != "billing_address":
        return " ".join(lines)
    if len(lines) > MAX_ADDRESS_LINES:
        raise InvalidInput(f"The address is over the limit of {MAX_ADDRESS_LINES} lines.")
    return "\n".join(lines)
