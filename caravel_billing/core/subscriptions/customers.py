"""The tenant's Stripe customer, made when it is first needed."""

from collections.abc import Awaitable, Callable, Collection
from dataclasses import replace
from typing import TypeVar

from sqlalchemy import select

from caravel_billing.core.credit.stripe_transfers import move_to_cash
from caravel_billing.core.services import Services
from caravel_billing.core.tenants import hints
from caravel_billing.core.tenants.account import get_tenant
from caravel_billing.gateways.stripe.values import StripeNotFound, StripeRefused
from caravel_billing.store.period_records import ClosedPeriod
from caravel_billing.store.records import Tenant, invoices
from caravel_billing.store.transaction import Tx
from caravel_billing.work import intents

T = TypeVar("T")


async def ensure_customer(services: Services, pubkey: str) -> str:
    async with services.locks.hold(f"customer {pubkey}"):
        customer_id = (await services.db.read(get_tenant, pubkey)).stripe_customer_id
        if customer_id is not None:
            return customer_id
        # The intent is kept until it expires, so that another daemon that also found none repeats our call.
        customer_id = await services.stripe.find_customer(pubkey) or await intents.create_once(
            services.db, f"customer:{pubkey}", {"tenant": pubkey}, services.stripe.create_customer
        )
        return await services.db.write(adopt_customer, pubkey, customer_id)


def adopt_customer(tx: Tx, pubkey: str, customer_id: str) -> str:
    """Gives the tenant's customer, which is this one unless they have one."""
    known = get_tenant(tx, pubkey, lock=True).stripe_customer_id
    if known is None:
        tx.change(Tenant, pubkey, stripe_customer_id=customer_id)
    return known or customer_id


def forget_customer(tx: Tx, pubkey: str, customer_id: str) -> None:
    """For one that was deleted in Stripe. Another request may have replaced it already."""
    if get_tenant(tx, pubkey, lock=True).stripe_customer_id == customer_id:
        move_to_cash(tx, pubkey, customer_id)
        for each in tx.of_tenant(ClosedPeriod, pubkey):  # the next customer's records will not show these
            tx.save(replace(each, credited=0, credited_in_cash=each.credited + each.credited_in_cash))
        tx.change(Tenant, pubkey, stripe_customer_id=None)
        intents.forget(tx, f"customer:{pubkey}")
        hints.ask(tx, pubkey, hints.REFRESH)  # events about that customer no longer lead to the tenant


def tenants_of(tx: Tx, customer_ids: Collection[str]) -> dict[str, str]:
    """By customer. A charge can be disputed after its customer was deleted, so invoices count too."""
    current = tx.find_among(Tenant, "stripe_customer_id", customer_ids)
    found = {each.stripe_customer_id or "": each.pubkey for each in current}
    if unknown := sorted(set(customer_ids) - found.keys()):
        found |= tx.pairs(
            select(invoices.c.customer, invoices.c.tenant).where(invoices.c.customer.in_(unknown))
        )
    return found


async def with_customer(services: Services, pubkey: str, call: Callable[[str], Awaitable[T]]) -> T:
    """Makes a customer where there is none, or where theirs was deleted in Stripe."""
    customer_id = await ensure_customer(services, pubkey)
    try:
        return await call(customer_id)
    except StripeRefused as error:
        if not is_gone(error):
            raise
    await services.db.write(forget_customer, pubkey, customer_id)
    return await call(await ensure_customer(services, pubkey))


def is_gone(error: StripeRefused) -> bool:
    return isinstance(error, StripeNotFound) and error.param == "customer"


async def portal_url(services: Services, pubkey: str, return_url: str | None) -> str:
    """Stripe's links are short-lived, so each visit needs its own."""
    return await with_customer(
        services, pubkey, lambda customer: services.stripe.portal_url(customer, return_url)
    )
