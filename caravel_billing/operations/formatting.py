"""Times and stored details as an operator reads them."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from caravel_billing.base.money import SAT, format_amount

if TYPE_CHECKING:
    from caravel_billing.store.records import Tenant

_AMOUNTS = ("amount", "amount_due")
_CONVERSION = ("amount_sats", "rate")  # in sats, nothing was converted


def format_time(at: int) -> str:
    return f"{datetime.fromtimestamp(at, UTC):%Y-%m-%d %H:%M} UTC"


def format_facts(facts: Mapping[str, Any], currency: str, *omitted: str) -> str:
    omitted += _CONVERSION if currency == SAT else ()

    def shown(name: str, value: Any) -> Any:
        if isinstance(value, int) and (name == "until" or name.endswith(("_at", "_until"))):
            return format_time(value)
        return format_amount(value, currency) if name in _AMOUNTS else value

    return "; ".join(
        f"{name}: {shown(name, value)}"
        for name, value in facts.items()
        if value is not None and name not in omitted
    )


def short_key(pubkey: str) -> str:
    from caravel_billing.base.keys import npub  # `--help` imports this module, and needs no cryptography

    whole = npub(pubkey)
    return f"{whole[:12]}…{whole[-6:]}"


def wallet_in_words(tenant: "Tenant") -> str:
    if tenant.nwc_url_encrypted is None:
        return "none"
    return f"failed: {tenant.nwc_error}" if tenant.nwc_error else "connected"
