"""The stored record of money that went back after an invoice was paid."""

from dataclasses import dataclass, field
from typing import Literal

from caravel_billing.store.schema import index, table

Destination = Literal["balance", "card", "outside"]


@dataclass(frozen=True, slots=True)
class Reversal:
    """A refund or a dispute, under Stripe's id and as last read; or a refund that Stripe has no part in."""

    id: str
    tenant: str
    invoice_id: str
    kind: Literal["refund", "dispute"]
    amount: int
    status: str
    created_at: int
    card_id: str | None = None
    undone_at: int | None = None  # when we heard that the refund had failed or the dispute was won
    destination: Destination = "card"
    # By period: credit for unused time that they had spent when an admin refunded. It is not taken back.
    spent_credit: dict[str, int] = field(default_factory=dict)


reversals = table(
    "reversals",
    Reversal,
    index("reversals_by_tenant", "tenant"),
    index("reversals_by_status", "status", "created_at"),
)


@dataclass(frozen=True, slots=True)
class CardRefund:
    """One that an admin has asked for, until Stripe has made or refused it. Its id is its name there."""

    id: str
    tenant: str
    invoice_id: str
    charge_id: str
    amount: int
    reason: str
    admin: str
    key_hash: str | None  # of the request
    spent_credit: dict[str, int]  # for its `Reversal`


card_refunds = table("card_refunds", CardRefund)
