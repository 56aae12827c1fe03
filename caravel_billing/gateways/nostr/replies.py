"""What wallets answer (NIP-47), in all the shapes that real ones use. Nothing here does I/O."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import bolt11

from caravel_billing.gateways.lightning import Bolt11, PayOutcome, PayReply, Settlement, WalletUnavailable

UNSUPPORTED_ENCRYPTION = "UNSUPPORTED_ENCRYPTION"
UNREADABLE = "UNREADABLE"

# After any other code the payment may still settle, even PAYMENT_FAILED.
NOTHING_TRIED = {
    "INSUFFICIENT_BALANCE": "The wallet's balance is too low.",
    "QUOTA_EXCEEDED": "The wallet connection's budget is used up.",
    "RESTRICTED": "The wallet connection is not allowed to pay.",
    "UNAUTHORIZED": "The wallet no longer knows this connection.",
    "RATE_LIMITED": "The wallet is getting too many requests.",
    "NOT_IMPLEMENTED": "The wallet cannot pay invoices over this connection.",
    UNSUPPORTED_ENCRYPTION: "The wallet supports no encryption that we do.",
}

_MAX_BOLT11_CHARS = 8192
_MAX_NUMBER = 2**63 - 1
_MILLISECONDS_FROM = 10**11  # as seconds, this is the year 5138


@dataclass(frozen=True)
class Reply:
    """`error` is a code that is safe to show. The wallet's own message is dropped: it may quote a secret."""

    error: str | None = None
    result: Mapping[str, Any] = field(default_factory=dict, repr=False)


def parse_reply(text: str | None) -> Reply:
    body = _object(text)
    error, result = body.get("error"), body.get("result")
    if any(error.values()) if isinstance(error, dict) else error:
        code = error.get("code") if isinstance(error, dict) else None
        readable = isinstance(code, str) and re.fullmatch(r"[A-Za-z_]{1,32}", code)
        return Reply(error=str(code).upper() if readable else "OTHER")
    return Reply(result=result) if isinstance(result, dict) else Reply(error=UNREADABLE)


def pay_reply(reply: Reply) -> PayReply:
    if reply.error is None:
        return PayReply(PayOutcome.CLAIMS_PAID)
    if reply.error in NOTHING_TRIED:
        return PayReply(PayOutcome.REFUSED, NOTHING_TRIED[reply.error])
    if reply.error == UNREADABLE:
        return PayReply(PayOutcome.UNKNOWN, "The wallet's answer could not be read.")
    return PayReply(PayOutcome.UNKNOWN, f"The wallet reported an error ({reply.error}).")


def settlement(reply: Reply, payment_hash: str) -> Settlement | None:
    """What an answer to `lookup_invoice` says. A preimage proves nothing, so it is not looked at."""
    if reply.error == "NOT_FOUND":
        return None
    result = result_of(reply, "lookup_invoice")
    if not result:
        raise WalletUnavailable("The operator's wallet gave an empty answer to lookup_invoice.")
    if _payment_hash(result) not in (None, payment_hash.lower()):
        raise WalletUnavailable("The operator's wallet answered about another invoice.")
    settled_at = _positive(result.get("settled_at"))
    if settled_at is not None and settled_at >= _MILLISECONDS_FROM:
        settled_at //= 1000
    state = result.get("state")
    paid = str(state).strip().lower() == "settled" if state else settled_at is not None
    return Settlement(amount_msats=_positive(result.get("amount")), settled_at=settled_at) if paid else None


def made_invoice(reply: Reply) -> Bolt11:
    """The values signed inside the bolt11; what the wallet says beside it is ignored."""
    text = result_of(reply, "make_invoice").get("invoice")
    if not isinstance(text, str) or not 0 < len(text) <= _MAX_BOLT11_CHARS:
        raise WalletUnavailable("The operator's wallet answered make_invoice without a bolt11.")
    text = text.strip().lower().removeprefix("lightning:")
    try:
        decoded = bolt11.decode(text)
        return Bolt11(text, decoded.payment_hash, int(decoded.amount_msat or 0), decoded.expiry_time)
    except Exception:  # the decoder lets through the errors of three libraries under it
        raise WalletUnavailable("The operator's wallet returned a bolt11 that cannot be read.") from None


def listed_methods(reply: Reply) -> frozenset[str]:
    """The methods in an answer to `get_info`; empty when it lists none."""
    methods = reply.result.get("methods")
    if isinstance(methods, str):
        methods = methods.split()
    return (
        frozenset(name for name in methods if isinstance(name, str)) if type(methods) is list else frozenset()
    )


def received_payment_hash(text: str | None) -> str | None:
    body = _object(text)
    payment = body.get("notification")
    if body.get("notification_type") == "payment_received" and isinstance(payment, dict):
        return _payment_hash(payment)
    return None


def result_of(reply: Reply, method: str) -> Mapping[str, Any]:
    if reply.error is not None:
        raise WalletUnavailable(f"The operator's wallet answered {method} with an error ({reply.error}).")
    return reply.result


def _object(text: str | None) -> dict[str, Any]:
    try:
        body = json.loads(text or "", parse_float=Decimal)
    except (ValueError, ArithmeticError, RecursionError):
        return {}
    return body if isinstance(body, dict) else {}


def _payment_hash(fields: Mapping[str, Any]) -> str | None:
    value = fields.get("payment_hash")
    return value.lower() if isinstance(value, str) and re.fullmatch(r"[0-9a-fA-F]{64}", value) else None


def _positive(value: object) -> int | None:
    """Wallets write an absent number as null, 0 or an empty string, and a present one as text or a float."""
    if isinstance(value, bool) or not isinstance(value, int | str | Decimal):
        return None
    try:
        number = Decimal(value)
        return int(number) if 1 <= number <= _MAX_NUMBER else None
    except ArithmeticError:
        return None
