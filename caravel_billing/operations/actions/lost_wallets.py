"""Gives up the wallets whose encryption key is gone, and asks their tenants to connect again."""

from dataclasses import dataclass

from caravel_billing.config import Config
from caravel_billing.core.collection.locked_wallets import unopened
from caravel_billing.core.tenants import security_log
from caravel_billing.core.tenants.account import get_tenant
from caravel_billing.core.tenants.commands import store_wallet
from caravel_billing.core.tenants.notify import notify
from caravel_billing.operations.actions.action import StoredAction
from caravel_billing.store.transaction import Tx
from caravel_billing.store.vault import Vault
from caravel_billing.work.queue import mark_tenant_due


@dataclass(frozen=True)
class DropLostWallets(StoredAction):
    def describe(self, tx: Tx, config: Config) -> str:
        count = sum(1 for _ in unopened(tx, Vault(config.database.reveal_keys())))
        if not count:
            return "The keys open every stored wallet, so none is dropped."
        return (
            f"Wallets that no key opens: {count:,}. They are dropped for good, and each tenant is asked "
            "by DM to connect again. Until they do, they pay like any tenant without a wallet."
        )

    def store(self, tx: Tx, config: Config, admin: str) -> None:
        vault, dropped = Vault(config.database.reveal_keys()), 0
        for pubkey in unopened(tx, vault):
            sealed = get_tenant(tx, pubkey, lock=True).nwc_url_encrypted
            if sealed and not vault.opens(sealed):  # else they have just connected another
                store_wallet(tx, vault, pubkey, "")
                notify(tx, pubkey, "wallet_lost", tx.new_id())
                mark_tenant_due(tx, pubkey)
                dropped += 1
        if dropped:
            security_log.record(tx, admin, "drop_wallets", wallets=dropped)
