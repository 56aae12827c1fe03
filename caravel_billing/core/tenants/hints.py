"""Asks a tenant's next pass for something. Only a pass changes invoices and subscriptions."""

from collections.abc import Iterable

from caravel_billing.store.records import Hint
from caravel_billing.store.transaction import Tx
from caravel_billing.work.queue import mark_tenant_due

ID_PREFIX = "ask_"  # sets our requests apart from Stripe's events
COLLECT = "collect"  # try the open invoices now, or the one that is named
REFRESH = "refresh"  # read the subscription and the invoices from Stripe again
VERIFY = "verify"  # read the Stripe customer balance again
CHARGE = "charge"  # read the refunds and disputes of the charge that is named
CREDIT_NOTE = "credit_note"  # read what has been given back of the invoice that is named
REFUND = "card_refund"  # have Stripe make the refund that is named


def ask(tx: Tx, pubkey: str, request: str, object_id: str = "") -> None:
    tx.add(Hint(tx.new_id(ID_PREFIX), pubkey, request, object_id, tx.now))
    mark_tenant_due(tx, pubkey)


def mark_handled(tx: Tx, hints: Iterable[Hint]) -> None:
    for hint in hints:
        tx.change(Hint, hint.id, handled_at=tx.now)
