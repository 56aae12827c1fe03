"""A wallet is locked while no encryption key opens it. Its tenant is not dunned, and the admins are told."""

from collections.abc import Iterator

import structlog
from sqlalchemy import func, select

from caravel_billing.config import Config
from caravel_billing.core.services import Services
from caravel_billing.core.tenants import hints
from caravel_billing.core.tenants.account import get_tenant
from caravel_billing.core.tenants.notify import alert_admins
from caravel_billing.store.records import Tenant, tenants
from caravel_billing.store.transaction import Tx
from caravel_billing.store.vault import Vault

log = structlog.get_logger()

BATCH_ROWS = 1_000
IS_LOCKED = tenants.c.wallet_locked_since.is_not(None)
CURE = (
    "Put the old key back in database.encryption_keys, and restart. "
    "If it is gone for good, run `caravel-billing db drop-wallets`."
)


async def survey(services: Services) -> None:
    """Tries the keys on every stored wallet, as a daemon starts."""
    after = ""
    while rows := await services.db.read(_stored_after, after):
        if changed := [key for key, sealed, since in rows if services.vault.opens(sealed) != (since is None)]:
            await services.db.write(mark, services.vault, changed)
        after = rows[-1][0]
    await services.db.write(tell_admins, services.config, services.vault)


def unopened(tx: Tx, vault: Vault) -> Iterator[str]:
    """The tenants whose wallets these keys do not open, marked or not."""
    after = ""
    while rows := _stored_after(tx, after):
        yield from (pubkey for pubkey, sealed, _ in rows if not vault.opens(sealed))
        after = rows[-1][0]


def mark(tx: Tx, vault: Vault, pubkeys: list[str]) -> None:
    """Locks or unlocks each. One that opens again is asked at once for what is owed."""
    for tenant in (get_tenant(tx, pubkey, lock=True) for pubkey in pubkeys):
        if tenant.nwc_url_encrypted and not vault.opens(tenant.nwc_url_encrypted):
            tx.change(Tenant, tenant.pubkey, wallet_locked_since=tenant.wallet_locked_since or tx.now)
        elif tenant.wallet_locked_since is not None:
            tx.change(Tenant, tenant.pubkey, wallet_locked_since=None)
            hints.ask(tx, tenant.pubkey, hints.COLLECT)


def extent(tx: Tx) -> tuple[int, int]:
    """How many are locked, and since when."""
    since = tx.scalar(select(func.min(tenants.c.wallet_locked_since)).where(IS_LOCKED))
    return tx.scalar(select(func.count()).where(IS_LOCKED)), since or 0


def tell_admins(tx: Tx, config: Config, vault: Vault) -> None:
    """Once for each key that fails, so that they also hear when an attempt at the cure has."""
    count, since = extent(tx)
    if count:
        text = (
            f"No encryption key opens some of the stored wallets ({count:,}), so those pay nothing. "
            f"Their tenants are not dunned or suspended meanwhile.\n{CURE}"
        )
        alert_admins(tx, config, f"locked_wallets:{since}:{vault.fingerprint}", text, "#locked_wallets")
        tx.after_commit.append(lambda: log.error("wallets_locked", count=count, cure=CURE))


def _stored_after(tx: Tx, after: str) -> list[tuple[str, str, int | None]]:
    t = tenants.c
    stored = select(t.pubkey, t.nwc_url_encrypted, t.wallet_locked_since).order_by(t.pubkey).limit(BATCH_ROWS)
    rows = tx.execute(stored.where(t.pubkey > after, t.nwc_url_encrypted.is_not(None)))
    return [(row.pubkey, row.nwc_url_encrypted, row.wallet_locked_since) for row in rows]
