"""Cash that an admin gives a tenant."""

import hashlib

from caravel_billing.base.errors import InvalidInput
from caravel_billing.base.money import MICROCENTS
from caravel_billing.base.validation import one_line
from caravel_billing.config.values import MAX_AMOUNT
from caravel_billing.core.credit import ledger
from caravel_billing.core.tenants import activity, security_log
from caravel_billing.core.tenants.account import get_tenant
from caravel_billing.core.tenants.commands import collect_and_resume
from caravel_billing.store.credit_records import CASH, Entry
from caravel_billing.store.transaction import Tx

MAX_REASON_CHARS = 500
MAX_KEY_CHARS = 255


def give(tx: Tx, pubkey: str, *, amount: int, reason: str, admin: str, key: str) -> Entry:
    """The same `key` gives the same entry, however often it is sent."""
    reason = one_line(reason)
    if not 0 < amount <= MAX_AMOUNT:
        raise InvalidInput("A gift's amount must be above zero, and under a million.", code="invalid-amount")
    if not 0 < len(reason) <= MAX_REASON_CHARS:
        raise InvalidInput(
            f"A gift needs a reason, of up to {MAX_REASON_CHARS} characters.", code="invalid-reason"
        )
    if not admin.strip():
        raise InvalidInput("A gift needs the identity of the admin who gives it.")
    if not 0 < len(key.strip()) <= MAX_KEY_CHARS:
        raise InvalidInput(
            f"A gift needs an idempotency key, of up to {MAX_KEY_CHARS} characters.",
            code="invalid-idempotency-key",
        )
    first_key = get_tenant(tx, pubkey, lock=True).keys[0]
    source = f"gift:{first_key}:{hashlib.sha256(key.strip().encode(errors='replace')).hexdigest()}"
    if ledger.post(
        tx,
        source=source,
        tenant=pubkey,
        type="gift",
        from_account=ledger.GIFTS,
        to_account=CASH,
        amount_microcents=amount * MICROCENTS,
        reason=reason,
        admin=admin,
    ):
        security_log.record(tx, admin, "gift", tenant=pubkey, amount=amount, reason=reason)
        activity.record(tx, pubkey, "gift_received", "tenant", pubkey, amount=amount)
        collect_and_resume(tx, pubkey)
    entry = ledger.entry_of(tx, source)
    assert entry
    if (entry.amount_microcents, entry.metadata["reason"]) != (amount * MICROCENTS, reason):
        raise InvalidInput(
            "That idempotency key was used for a different gift: choose a new one.",
            code="idempotency-key-reused",
        )
    return entry
