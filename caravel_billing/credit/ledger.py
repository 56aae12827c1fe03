"""The append-only ledger. Each entry moves microcents from one of a tenant's accounts to another."""

from caravel_billing.store.records import Entry
from caravel_billing.store.transaction import UNNUMBERED, Tx

CASH = "cash"  # what the tenant has with us
LIGHTNING = "lightning"  # where their sats come from


def post(
    tx: Tx,
    *,
    source: str,
    tenant: str,
    type: str,
    from_account: str,
    to_account: str,
    amount_microcents: int,
    **metadata: object,
) -> bool:
    """False when that source has been posted before."""
    return tx.add_new(
        Entry(UNNUMBERED, source, tenant, type, from_account, to_account, amount_microcents, tx.now, metadata)
    )
