"""What Stripe holds for each tenant: from its lists for everyone, and afresh for one who is in doubt."""

import pickle
import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from caravel_billing.gateways.invoice_backend import RemoteInvoice
from caravel_billing.gateways.stripe.gateway import StripeGateway
from caravel_billing.gateways.stripe.values import BalanceChange, RemoteSubscription, StripeNotFound
from caravel_billing.operations.audit.tenant_records import TenantRecords


@dataclass(frozen=True)
class StripeRecords:
    subscriptions: list[RemoteSubscription]  # live ones
    invoices: dict[str, RemoteInvoice]
    balance_changes: list[BalanceChange] | None  # None for a customer who has been deleted


class StripeReader:
    """Stripe lists by age and we judge by tenant, so its lists wait in a temporary file, not in memory."""

    def __init__(self, stripe: StripeGateway) -> None:
        self._stripe = stripe
        self._file = sqlite3.connect("")  # private, and gone when it is closed
        self._file.executescript(
            "CREATE TABLE listed (kind, owner, body); CREATE INDEX i ON listed (kind, owner)"
        )

    def close(self) -> None:
        self._file.close()

    async def read_lists(self) -> None:
        insert = "INSERT INTO listed VALUES (?, ?, ?)"
        async for subscriptions in self._stripe.live_subscriptions():
            rows = [
                ("subscription", each.tenant or each.customer_id, pickle.dumps(each))
                for each in subscriptions
            ]
            self._file.executemany(insert, rows)
        async for invoices in self._stripe.all_invoices():
            self._file.executemany(
                insert, [("invoice", each.customer_id, pickle.dumps(each)) for each in invoices]
            )

    def subscriptions(self) -> Iterator[RemoteSubscription]:
        for (body,) in self._file.execute("SELECT body FROM listed WHERE kind = 'subscription'"):
            yield pickle.loads(body)

    async def listed(self, records: TenantRecords) -> StripeRecords:
        customers = _customers(records)
        return StripeRecords(
            self._owned("subscription", {*records.tenant.keys, *customers}),
            {each.id: each for each in self._owned("invoice", customers)},
            await self._balance_changes(records),
        )

    async def afresh(self, records: TenantRecords) -> StripeRecords:
        strays = {each.customer_id for each in self._owned("subscription", {*records.tenant.keys})}
        subscriptions: list[RemoteSubscription] = []
        invoices: dict[str, RemoteInvoice] = {}
        for customer_id in sorted(_customers(records) | strays):
            with suppress(StripeNotFound):
                async for page in self._stripe.live_subscriptions(customer_id):
                    subscriptions += page
            invoices |= {each.id: each for each in await self._stripe.invoices(customer_id)}
        for stored in records.invoices:  # those of a deleted customer can be read, but not listed
            if stored.id not in invoices and (remote := await self._stripe.invoice(stored.id)):
                invoices[remote.id] = remote
        return StripeRecords(subscriptions, invoices, await self._balance_changes(records))

    async def _balance_changes(self, records: TenantRecords) -> list[BalanceChange] | None:
        """Stripe lists these only by customer, so only those who have had credit there cost a read."""
        tenant = records.tenant
        if tenant.stripe_customer_id and (records.transfers or tenant.stripe_credit):
            with suppress(StripeNotFound):
                return await self._stripe.balance_changes(tenant.stripe_customer_id)
            if await self._stripe.is_deleted(tenant.stripe_customer_id):
                return None
        return []

    def _owned(self, kind: str, owners: set[str]) -> list[Any]:
        query = "SELECT body FROM listed WHERE kind = ? AND owner = ?"
        return [
            pickle.loads(body)
            for owner in sorted(owners)
            for (body,) in self._file.execute(query, (kind, owner))
        ]


def _customers(records: TenantRecords) -> set[str]:
    return {
        each for each in (records.tenant.stripe_customer_id, *(i.customer for i in records.invoices)) if each
    }
