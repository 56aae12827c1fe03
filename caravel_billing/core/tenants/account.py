"""Everything about one tenant that a decision can depend on, read in one transaction."""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement, Table, TextClause, bindparam, select, text

from caravel_billing.base.errors import InvalidInput, NotFound
from caravel_billing.base.money import MICROCENTS
from caravel_billing.config import Config, Plan
from caravel_billing.store import credit_records as c
from caravel_billing.store import records as r
from caravel_billing.store import usage_records as u
from caravel_billing.store.order_records import Order, orders
from caravel_billing.store.query import Bundle, Query
from caravel_billing.store.transaction import Tx


@dataclass(frozen=True)
class Account:
    tenant: r.Tenant
    relays: list[r.Relay]
    subscriptions: list[r.Subscription]  # the current one, and any other that still needs something
    invoices: list[r.Invoice]  # drafts and unpaid ones, oldest first
    bounced: list[r.Invoice]  # void since a bank debit failed, and yet to be replaced
    first_invoice: r.Invoice | None  # of the current subscription, settled or not
    quotes: list[r.Quote]  # those still watched
    attempts: list[r.Attempt]  # live ones
    payments: list[r.Payment]  # pending ones
    hints: list[r.Hint]  # unhandled ones
    cash_microcents: int
    coupons: list[tuple[c.Coupon, int]]  # active ones with what is left of each, the first to expire first
    spendings: list[c.Spending]  # those that are pending, and lines that wait for their invoice
    orders: list[Order]  # open ones
    pools: list[u.Pool]
    statements: list[u.Statement]  # those that wait for their invoice

    @property
    def owed(self) -> list[r.Invoice]:
        return [invoice for invoice in self.invoices if invoice.is_owed]

    @property
    def amount_owed(self) -> int:
        return sum(map(self.left_to_pay, self.owed))

    @property
    def increase_invoice(self) -> r.Invoice | None:
        """The latest that bills an increase at once, until it is settled."""
        return next((each for each in reversed(self.invoices) if each.reason in r.FOR_AN_INCREASE), None)

    @property
    def subscription(self) -> r.Subscription | None:
        current_id = self.tenant.subscription_id
        return next((each for each in self.subscriptions if each.id == current_id), None)

    @property
    def early_renewal(self) -> r.Invoice | None:
        """An unpaid invoice of our own for a period that has not begun."""
        current = self.subscription
        if current is None or not current.is_own:
            return None
        renewals = (
            each for each in self.invoices if (each.reason, each.subscription_id) == ("renewal", current.id)
        )
        return next((each for each in renewals if each.period_start >= current.period_end), None)

    @property
    def anchor(self) -> int | None:
        """Where their billing periods are counted from, while they have any."""
        return self.subscription.anchor if self.subscription else self.tenant.anchor_at

    @property
    def is_paid_up(self) -> bool:
        """They have a subscription, and its present period has been paid for."""
        subscription = self.subscription
        unsettled = (each for each in (*self.invoices, *self.bounced) if each is not self.early_renewal)
        unpaid = any(each.reason in r.FOR_A_PERIOD for each in unsettled)
        if subscription is None or subscription.ended_at is not None or subscription.awaits_first_renewal:
            return False
        first = self.first_invoice
        return (first.status == "paid" if first else subscription.status == "active") and not unpaid

    @property
    def must_change_interval(self) -> bool:
        """Their subscription is to end now. Only a year that has been paid for is waited out."""
        is_unpaid = self.first_invoice is not None and self.first_invoice.status != "paid"
        return self.tenant.next_interval == "year" or (self.tenant.next_interval is not None and is_unpaid)

    @property
    def collection_paused(self) -> bool:
        return self.subscription is not None and self.subscription.collection_paused

    @property
    def is_paying(self) -> bool:
        """Some payment of theirs is under way."""
        return bool(self.attempts) or any(map(self.is_being_paid, self.owed))

    def invoice(self, invoice_id: str) -> r.Invoice | None:
        """None once it is settled."""
        return next((each for each in self.invoices if each.id == invoice_id), None)

    def attempt_on(self, invoice_id: str) -> r.Attempt | None:
        return next((each for each in self.attempts if each.invoice_id == invoice_id), None)

    def left_to_pay(self, invoice: r.Invoice) -> int:
        """What Lightning is asked for. Part payments wait in the balance, which pays once it has the rest."""
        waiting = min(invoice.part_paid, max(0, self.cash_microcents) // MICROCENTS)
        is_short = invoice.status != "uncollectible" and waiting < invoice.amount_remaining
        return invoice.amount_remaining - (waiting if is_short else 0)

    def waits_until(self, invoice: r.Invoice) -> int:
        """Until when the invoice is not charged, as a quote of unknown outcome may have paid it. Else 0."""
        in_doubt = {each.invoice_id for each in self.quotes if each.unknown_since and each.invoice_id}
        # Stripe voids a first invoice after 23 hours, and the doubt passes to the one that replaces it.
        is_replacement = invoice.reason == "first" and any(self.invoice(each) is None for each in in_doubt)
        return (self.tenant.unknown_until or 0) if invoice.id in in_doubt or is_replacement else 0

    def is_being_paid(self, invoice: r.Invoice) -> bool:
        """Money for it is in our hands, or on its way through Stripe."""
        return invoice.processing or any(each.invoice_id == invoice.id for each in self.payments)


def _of_tenant(table: Table, *where: ColumnElement[bool] | TextClause, by: str | None = None) -> Query:
    order: list[Any] = [table.c[by]] if by else []
    statement = select(table).where(table.c.tenant == bindparam("tenant"), *where)
    return Query(statement.order_by(*order, *table.primary_key))


_CURRENT = bindparam("subscription", type_=r.subscriptions.c.id.type)
_RELAYS = _of_tenant(r.relays, by="created_at")
_SUBSCRIPTIONS = _of_tenant(
    r.subscriptions,
    r.subscriptions.c.ended_at.is_(None)
    | r.subscriptions.c.comparison_due
    | (r.subscriptions.c.id == _CURRENT),
)
_INVOICES = _of_tenant(
    r.invoices,
    ((r.invoices.c.status != "paid") & (r.invoices.c.status != "void"))
    | ((r.invoices.c.reason == "first") & (r.invoices.c.subscription_id == _CURRENT))
    | (r.invoices.c.bounced & ~r.invoices.c.withdrawn),
    by="created_at",
)
_QUOTES = _of_tenant(r.quotes, r.quotes.c.check_at.is_not(None), by="created_at")
_ATTEMPTS = _of_tenant(r.attempts, r.attempts.c.ended_at.is_(None))
_PAYMENTS = _of_tenant(r.payments, r.payments.c.state == "pending")
_HINTS = _of_tenant(r.hints, r.hints.c.handled_at.is_(None), by="received_at")
_FUNDS = Query(
    select(c.balances.c.account, c.balances.c.microcents).where(c.balances.c.tenant == bindparam("tenant"))
)
_COUPONS = _of_tenant(c.coupons, c.coupons.c.expires_at > bindparam("now"), by="expires_at")
_SPENDINGS = _of_tenant(
    c.spendings,
    (c.spendings.c.state == "pending")
    | (
        (c.spendings.c.state == "placed")
        & (c.spendings.c.kind == "line")
        & c.spendings.c.invoice_id.is_(None)
    ),
    by="created_at",
)
_ORDERS = _of_tenant(orders, text("is_open"), by="created_at")  # in the words of its index
_POOLS = _of_tenant(u.pools)
_STATEMENTS = _of_tenant(u.statements, u.statements.c.state == "issued")
_ACCOUNT = Bundle(
    {
        _RELAYS: r.Relay,
        _SUBSCRIPTIONS: r.Subscription,
        _INVOICES: r.Invoice,
        _QUOTES: r.Quote,
        _ATTEMPTS: r.Attempt,
        _PAYMENTS: r.Payment,
        _HINTS: r.Hint,
        _FUNDS: lambda account, microcents: (account, microcents),
        _ORDERS: Order,
        _POOLS: u.Pool,
        _STATEMENTS: u.Statement,
    }
)


def get_tenant(tx: Tx, pubkey: str, *, lock: bool = False) -> r.Tenant:
    """Whoever changes a tenant's things locks this row first, so such changes take turns."""
    tenant = tx.get(r.Tenant, pubkey, lock=lock)
    if tenant is None:
        raise NotFound(f"There is no tenant {pubkey}.")
    return tenant


def ensure_tenant(tx: Tx, pubkey: str) -> r.Tenant:
    """The tenant, locked; made if new."""
    # Asked after the insert, which waits for a transfer that is under way.
    is_new = tx.add_new(r.Tenant(pubkey, tx.now, pay_token=tx.new_id()))
    if is_new and tx.get(r.MovedKey, pubkey) is not None:
        tx.remove(r.Tenant, r.tenants.c.pubkey == pubkey)
        raise InvalidInput(
            f"The tenant {pubkey} was transferred to a new key: use that one.", code="key-transferred"
        )
    return get_tenant(tx, pubkey, lock=True)


def load_relays(tx: Tx, pubkey: str) -> list[r.Relay]:
    return tx.load(r.Relay, _RELAYS, {"tenant": pubkey})


def load_account(tx: Tx, pubkey: str) -> Account:
    tenant = get_tenant(tx, pubkey)
    current_id = tenant.subscription_id
    params = {"tenant": pubkey, "subscription": current_id, "now": tx.now}
    found = _ACCOUNT.load(tx.connection, params)
    funds = dict(found[_FUNDS])
    coupons = tx.load(c.Coupon, _COUPONS, params) if funds else []
    invoices = found[_INVOICES]
    firsts = (each for each in invoices if each.reason == "first" and each.subscription_id == current_id)
    return Account(
        tenant=tenant,
        relays=found[_RELAYS],
        subscriptions=found[_SUBSCRIPTIONS],
        invoices=[each for each in invoices if each.status not in r.SETTLED and not each.from_pause],
        bounced=[each for each in invoices if each.bounced and not each.withdrawn],
        first_invoice=next((each for each in firsts if not each.bounced), None),
        quotes=found[_QUOTES],
        attempts=found[_ATTEMPTS],
        payments=found[_PAYMENTS],
        hints=found[_HINTS],
        cash_microcents=funds.get(c.CASH, 0),
        coupons=[(each, left) for each in coupons if (left := funds.get(each.id, 0) // MICROCENTS) > 0],
        spendings=tx.load(c.Spending, _SPENDINGS, params) if funds else [],
        orders=found[_ORDERS],
        pools=found[_POOLS],
        statements=found[_STATEMENTS],
    )


def chosen_addons(config: Config, tenant: r.Tenant) -> list[Plan]:
    return [addon for addon in config.addons if addon.id in tenant.addons]


def pay_url(config: Config, tenant: r.Tenant) -> str:
    return f"{config.public_url}/pay/{tenant.pay_token}"
