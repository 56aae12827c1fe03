"""Queues a DM, in the transaction that makes it true."""

from caravel_billing.config import Config
from caravel_billing.store.records import Notice
from caravel_billing.store.transaction import UNNUMBERED, Tx
from caravel_billing.work.queue import mark_due

NOTICES = "notices"  # the kind of work; its key is the recipient


def notice_key(recipient: str, kind: str, occasion: object) -> str:
    return f"{kind}:{recipient}:{occasion}"


def notify(tx: Tx, recipient: str, kind: str, occasion: object, **facts: object) -> None:
    """One recipient gets one notice of a kind for each `occasion`, however often this is called."""
    if tx.add_new(Notice(UNNUMBERED, notice_key(recipient, kind, occasion), recipient, kind, facts, tx.now)):
        mark_due(tx, NOTICES, [recipient])


def alert_admins(tx: Tx, config: Config, occasion: str, text: str) -> None:
    """For what needs a person."""
    for admin in config.server.admins:
        notify(tx, admin, "alert", occasion, text=text)
