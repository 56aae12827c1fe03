"""Who changed what by their own authority: stored with the change, and logged once it is committed."""

import structlog

from caravel_billing.store.transaction import UNNUMBERED, Tx
from caravel_billing.store.work_records import AdminAction

log = structlog.get_logger()


def record(tx: Tx, /, admin: str, action: str, **details: object) -> None:
    """`admin` is a pubkey, or `cli:USER` for a command."""
    tenant = details.get("tenant")
    tx.add(AdminAction(UNNUMBERED, tx.now, admin, action, details, str(tenant) if tenant else None))
    tx.after_commit.append(lambda: log.warning("security", admin=admin, action=action, **details))
