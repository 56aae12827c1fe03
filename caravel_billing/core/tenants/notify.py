"""Queues a DM, in the transaction that makes it true."""

from collections.abc import Sequence

from caravel_billing.config import Config
from caravel_billing.store.records import Notice
from caravel_billing.store.transaction import UNNUMBERED, Tx
from caravel_billing.work.queue import mark_due

NOTICES = "notices"  # the kind of work; its key is the recipient
DIGESTS = "digests"  # the kind of work that gathers many cases into one DM to the admins
MAX_LISTED = 10


def notice_key(recipient: str, kind: str, occasion: object) -> str:
    return f"{kind}:{recipient}:{occasion}"


def notify(tx: Tx, recipient: str, kind: str, occasion: object, **facts: object) -> None:
    """One recipient gets one notice of a kind for each `occasion`, however often this is called."""
    if tx.add_new(Notice(UNNUMBERED, notice_key(recipient, kind, occasion), recipient, kind, facts, tx.now)):
        mark_due(tx, NOTICES, [recipient])


def alert_admins(tx: Tx, config: Config, occasion: str, text: str, page: str = "") -> None:
    """For what needs a person. `page` is the one that deals with it, below the console's `/admin`."""
    for admin in config.server.admins:
        notify(tx, admin, "alert", occasion, text=text, page=page)


def schedule_digest(tx: Tx, name: str, at: int) -> None:
    mark_due(tx, DIGESTS, [name], at * 1000)


def listed(cases: Sequence[str], command: str) -> str:
    """The first few as a list for a DM. `command` shows them all."""
    more = [f"{len(cases) - MAX_LISTED} more: {command}"] if len(cases) > MAX_LISTED else []
    return "\n".join(f"- {case}" for case in [*cases[:MAX_LISTED], *more])
