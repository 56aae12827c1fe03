"""What can be asked for a tenant or a relay. Each command is one transaction, and calls no one."""

from collections.abc import Callable

from caravel_billing.base.clock import MINUTE
from caravel_billing.base.keys import parse_pubkey
from caravel_billing.base.nwc_url import parse_nwc_url
from caravel_billing.config import Config
from caravel_billing.core.services import Services
from caravel_billing.core.tenants import hints, limits, relay_changes
from caravel_billing.core.tenants.account import ensure_tenant, get_tenant, load_account
from caravel_billing.core.tenants.notify import notify
from caravel_billing.core.tenants.relays import (
    begin_resuming,
)
from caravel_billing.store.records import Relay, Tenant
from caravel_billing.store.transaction import Tx
from caravel_billing.store.vault import Vault


def collect_and_resume(tx: Tx, pubkey: str) -> None:
    """A new wallet, card, deposit or gift: collect at once, and resume if a first invoice went unpaid."""
    tenant = get_tenant(tx, pubkey, lock=True)
    if tenant.suspension_cause == "first_invoice":
        begin_resuming(tx, tenant)
    hints.ask(tx, pubkey, hints.COLLECT)


def store_wallet(tx: Tx, vault: Vault, pubkey: str, nwc_url: str) -> None:
    """Empty text removes it."""
    sealed = None
    if nwc_url.strip():
        parse_nwc_url(nwc_url)
        sealed = vault.seal(nwc_url)
    tx.change(Tenant, pubkey, nwc_url_encrypted=sealed, nwc_error=None, wallet_locked_since=None)
    if sealed:
        collect_and_resume(tx, pubkey)


def count_wallet(tx: Tx, config: Config, pubkey: str) -> None:
    """For one that a tenant has just stored. It is costly only where it starts a round of collection."""
    account = load_account(tx, pubkey)
    if account.tenant.nwc_url_encrypted:
        is_asked = account.owed or account.tenant.resuming_since is not None
        limits.spend(tx, config, pubkey, limits.WALLETS if is_asked else limits.CHANGES)


class Commands:
    """Pubkeys may be hex or npub. Commands raise `InvalidInput`, `NotFound` or `Refused`."""

    def __init__(self, services: Services, *, by_tenant: bool = False) -> None:
        self._by_tenant = by_tenant
        self._db = services.db
        self._config = services.config
        self._vault = services.vault

    async def create_tenant(self, pubkey: str) -> Tenant:
        """Gives the tenant, whether or not they are new."""
        if self._by_tenant:
            return await self._db.write(limits.sign_up, self._config, parse_pubkey(pubkey))
        return await self._db.write(ensure_tenant, parse_pubkey(pubkey))

    async def set_wallet(self, pubkey: str, nwc_url: str, *, announce: bool = False) -> Tenant:
        """Stores the tenant's wallet, and tries it on their open invoices. "" removes it.

        `announce` tells them by DM, for a request that their own key did not sign.
        """

        def store(tx: Tx, tenant: Tenant) -> None:
            store_wallet(tx, self._vault, tenant.pubkey, nwc_url)
            if self._by_tenant:
                count_wallet(tx, self._config, tenant.pubkey)
            if announce and (nwc_url.strip() or tenant.nwc_url_encrypted):
                kind = "wallet_connected" if nwc_url.strip() else "wallet_removed"
                notify(tx, tenant.pubkey, kind, tx.now // MINUTE)

        return await self._change_tenant(pubkey, store)

    async def rotate_pay_link(self, pubkey: str) -> Tenant:
        """Ends the old link at once. DMs that are still to be sent carry the new one."""

        def store(tx: Tx, tenant: Tenant) -> None:
            tx.change(Tenant, tenant.pubkey, pay_token=tx.new_id())

        return await self._change_tenant(pubkey, store)

    async def resume(self, pubkey: str) -> Tenant:
        """Lets a tenant whose subscription has ended subscribe again. For any other it changes nothing."""
        return await self._change_tenant(pubkey, begin_resuming)

    async def create_relay(self, *, tenant: str, subdomain: str, plan: str, id: str | None = None) -> Relay:
        """An unknown tenant is created. Without an `id`, the relay gets a random one."""
        pubkey = parse_pubkey(tenant)
        return await self._db.write(
            relay_changes.create, self._config, pubkey, subdomain, plan, id=id, by_tenant=self._by_tenant
        )

    async def update_relay(self, id: str, *, subdomain: str | None = None, plan: str | None = None) -> Relay:
        return await self._db.write(
            relay_changes.update, self._config, id, subdomain=subdomain, plan=plan, by_tenant=self._by_tenant
        )

    async def activate_relay(self, id: str) -> Relay:
        return await self._db.write(relay_changes.switch_on, self._config, id, by_tenant=self._by_tenant)

    async def deactivate_relay(self, id: str) -> Relay:
        return await self._db.write(relay_changes.switch_off, self._config, id)

    async def complete_relay_sync(self, id: str) -> Relay:
        """The platform has set the relay up as it is stored."""
        return await self._db.write(relay_changes.report_sync, self._config, id, None)

    async def fail_relay_sync(self, id: str, error: str) -> Relay:
        return await self._db.write(relay_changes.report_sync, self._config, id, error or "")

    async def _change_tenant(self, pubkey: str, change: Callable[[Tx, Tenant], None]) -> Tenant:
        def store(tx: Tx, pubkey: str) -> Tenant:
            change(tx, get_tenant(tx, pubkey, lock=True))
            return get_tenant(tx, pubkey)

        return await self._db.write(store, parse_pubkey(pubkey))
