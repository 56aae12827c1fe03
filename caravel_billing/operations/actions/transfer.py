"""Transferring a tenant to a new key, as when they have lost the old one."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from caravel_billing.base.errors import BillingError, InvalidInput, Refused
from caravel_billing.base.keys import parse_pubkey
from caravel_billing.base.money import format_amount
from caravel_billing.config import Config
from caravel_billing.core.credit.balance import funds_of
from caravel_billing.core.tenants import activity, security_log, sign_ins, transfers
from caravel_billing.core.tenants.account import get_tenant, load_account, load_relays
from caravel_billing.core.tenants.notify import notify
from caravel_billing.core.tenants.relays import tell_platform
from caravel_billing.core.usage.rated_time import lies_between
from caravel_billing.operations.actions.action import Action, Actor
from caravel_billing.store.records import Tenant
from caravel_billing.store.transaction import Tx
from caravel_billing.work import queue

if TYPE_CHECKING:
    from caravel_billing.core.services import Services
    from caravel_billing.work.worker import Job, Worker


@dataclass(frozen=True)
class Transfer(Action):
    tenant: str
    to: str

    def describe(self, tx: Tx, config: Config) -> str:
        if (keys := self._keys(tx)) is None:
            return "That tenant has that key already, so nothing changes."
        (old, new), currency = keys, config.billing.currency
        account, empty = load_account(tx, old), tx.get(Tenant, new)
        count = len(account.relays)
        says = [
            f"Tenant {old} moves to the key {new}, with {count} relay{'' if count == 1 else 's'}, "
            f"their invoices ({format_amount(account.amount_owed, currency)} owed), "
            f"a balance of {format_amount(funds_of(account).total, currency)} and their renewal date.",
            "The old key, its pay link and its sign-ins stop working. The new key gets a DM with a new pay "
            "link, and the platform is told.",
        ]
        if empty and empty.nwc_url_encrypted:
            says.append("The wallet that the new key has connected pays from now on.")
        elif account.tenant.nwc_url_encrypted:
            says.append("Their wallet goes on paying: if the new key is someone else's, disconnect it first.")
        if account.tenant.stripe_customer_id:
            says.append("Any saved card stays with them.")
            if empty and empty.stripe_customer_id:
                says.append("A card that was saved under the new key must be added again.")
        return " ".join(says)

    async def perform(self, services: "Services", worker: "Worker", actor: Actor) -> None:
        keys = await services.db.read(self._keys)
        if keys is None:
            return
        refusals: list[BillingError] = []

        async def under_lease(job: "Job") -> None:
            """So that no pass is waiting for a wallet or for Stripe under the old key."""
            job.due_at_ms = services.clock.now_ms()  # taking the lease has cleared their due time
            try:
                await services.db.write(self._store, services.config, actor, job.lease)
            except (InvalidInput, Refused) as error:  # these are no failure of their billing
                refusals.append(error)

        await worker.run_now(queue.TENANT, keys[0], under_lease)
        if refusals:
            raise refusals[0]

    def _keys(self, tx: Tx) -> tuple[str, str] | None:
        """The old and the new. None where this transfer has been made."""
        old, new = parse_pubkey(self.tenant), parse_pubkey(self.to)
        if old == new:
            raise InvalidInput("The new key is the same as the old one.", code="invalid-pubkey")
        if (present := transfers.present_key(tx, old)) == new:
            return None
        if present != old:
            raise InvalidInput(f"That tenant has been transferred to {present}.", code="key-transferred")
        get_tenant(tx, old)
        if transfers.present_key(tx, new) not in (new, old) or transfers.has_history(tx, new):
            raise Refused(
                "The new key already has a history here, such as a relay, an invoice or a balance: "
                "ask for a key that has none.",
                code="key-has-history",
            )
        return old, new

    def _store(self, tx: Tx, config: Config, actor: Actor, lease: queue.Lease) -> None:
        for relay in load_relays(tx, lease.key):  # an event that names one waits, and then finds it moved
            tx.lock(f"relay {relay.id}")
        tx.lock(f"transfer to {parse_pubkey(self.to)}")
        for pubkey in sorted((lease.key, parse_pubkey(self.to))):
            tx.get(Tenant, pubkey, lock=True)
        queue.check_held(tx, lease)
        if not self.claim(tx, actor) or (keys := self._keys(tx)) is None:
            return
        old, new = keys
        if lies_between(tx, old, new):  # they would be rated twice for it, or not at all
            raise Refused("Usage is being rated right now: try again in a minute.", code="busy")
        tenant = get_tenant(tx, old)
        transfers.move(tx, tenant, new)
        sign_ins.end_all(tx, old)
        activity.record(tx, new, "tenant_transferred", "tenant", new, old_key=old)
        for relay in load_relays(tx, new):
            tell_platform(tx, config, "update_relay", relay)
        notify(tx, new, "transferred", tx.new_id())
        security_log.record(tx, actor.admin, "transfer_tenant", tenant=new, old_key=old)
