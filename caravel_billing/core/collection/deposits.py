"""Deposits: quotes that belong to no invoice, and whose sats become the tenant's cash."""

from dataclasses import dataclass
from typing import Literal

from caravel_billing.base.errors import InvalidInput, Refused
from caravel_billing.base.money import MICROCENTS, format_amount
from caravel_billing.config import Config
from caravel_billing.core.collection import quotes
from caravel_billing.core.services import Services
from caravel_billing.core.tenants import limits
from caravel_billing.core.tenants.account import get_tenant, load_account
from caravel_billing.store import records as r
from caravel_billing.store.paging import EVERYTHING, Page, read_page
from caravel_billing.store.transaction import Tx


@dataclass(frozen=True)
class Deposit:
    id: str
    amount: int
    received: int
    bolt11: str
    amount_sats: int
    rate: str
    status: Literal["pending", "paid", "expired"]
    created_at: int
    expires_at: int


def deposit_of(quote: r.Quote, now: int) -> Deposit:
    is_paid = quote.status_at(now) == "paid"
    return Deposit(
        id=quote.payment_hash,
        amount=quote.amount,
        received=quote.received_microcents // MICROCENTS if is_paid else 0,
        bolt11=quote.bolt11,
        amount_sats=quote.amount_sats,
        rate=quote.rate,
        status="paid" if is_paid else "pending" if now < quote.expires_at else "expired",
        created_at=quote.created_at,
        expires_at=quote.expires_at,
    )


async def request_deposit(
    services: Services, pubkey: str, amount: int, *, by_tenant: bool = False
) -> Deposit:
    credit, currency = services.config.credit, services.config.billing.currency
    if not credit.min_deposit <= amount <= credit.max_deposit:
        least, most = (format_amount(each, currency) for each in (credit.min_deposit, credit.max_deposit))
        raise InvalidInput(f"A deposit must be from {least} to {most}.", code="invalid-amount")

    def store(tx: Tx, quote: r.Quote) -> Deposit:
        get_tenant(tx, pubkey, lock=True)
        _check_room(tx, services.config, pubkey)  # another daemon may have been quicker
        quotes.watch(tx, quote)
        return deposit_of(quote, tx.now)

    async with services.locks.hold(f"deposit {pubkey}"):
        await services.db.read(_check_room, services.config, pubkey)
        if by_tenant:
            await services.db.write(limits.spend, services.config, pubkey, limits.DEPOSITS)
        minted = await quotes.mint(
            services, tenant=pubkey, invoice_id=None, amount=amount, kind="deposit", description="deposit"
        )
        return await services.db.write(store, minted)


def list_deposits(tx: Tx, pubkey: str, page: Page = EVERYTHING) -> list[Deposit]:
    """Newest first."""
    theirs = (r.quotes.c.tenant == get_tenant(tx, pubkey).pubkey) & (r.quotes.c.kind == "deposit")
    found = read_page(tx, r.Quote, page, theirs, by=r.quotes.c.created_at, descending=True)
    return [deposit_of(quote, tx.now) for quote in found]


def _check_room(tx: Tx, config: Config, pubkey: str) -> None:
    if not config.credit.max_open_deposits:
        raise Refused("This host takes no deposits.", code="deposits-off")
    watched = load_account(tx, pubkey).quotes
    waiting = sum(each.kind == "deposit" and deposit_of(each, tx.now).status == "pending" for each in watched)
    if waiting >= config.credit.max_open_deposits:
        raise Refused(
            f"{waiting} deposits are waiting to be paid: pay one, or let it expire.", code="too-many-deposits"
        )
