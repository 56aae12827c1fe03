"""Brings prepaid credit to invoices, before any wallet or card is asked."""

from collections.abc import Iterator
from functools import partial

from caravel_billing.core.collection import quote_lookups
from caravel_billing.core.credit import spending, stripe_transfers
from caravel_billing.core.credit.balance import funds_of
from caravel_billing.core.invoices.lines import lines_of
from caravel_billing.core.invoices.mirror import fresh_invoice, read_invoice
from caravel_billing.core.invoices.stripe_tax import with_rate_id
from caravel_billing.core.tenants.account import Account, load_account
from caravel_billing.core.tenants.pass_context import PassContext, Step
from caravel_billing.gateways.invoice_backend import Line
from caravel_billing.gateways.stripe.values import StripeRefused
from caravel_billing.store.credit_records import CASH, Coupon, Spending
from caravel_billing.store.records import Invoice, Payment
from caravel_billing.store.transaction import Tx
from caravel_billing.work import intents


def placing_steps(account: Account) -> Iterator[Step]:
    """Tells Stripe of what the ledger has already spent, and then reads back what Stripe holds."""
    for each in account.spendings:
        if each.state == "pending":
            yield Step(f"place {each.id} in Stripe", partial(_place, each))
    if account.tenant.credit_unverified:
        yield Step("verify the Stripe customer balance", stripe_transfers.verify)


def returning_steps(account: Account) -> Iterator[Step]:
    """Without Stripe: credit that was on its way there when the mode changed goes back."""
    for each in account.spendings:
        if each.state == "pending":
            yield Step(f"return {each.id}", partial(_return, each))


async def _return(each: Spending, context: PassContext) -> None:
    await context.write(spending.return_credit, each)


def covers(account: Account, invoice: Invoice) -> bool:
    """Whether their coupons and credit can pay all of it. An open invoice takes no part payment."""
    funds = funds_of(account)
    return funds.coupons + max(0, funds.cash + max(0, funds.stripe_credit)) >= invoice.amount_remaining


def paying_step(invoice: Invoice) -> Step:
    return Step(f"pay invoice {invoice.id} from the balance", partial(_pay, invoice.id))


async def prepare_draft(invoice: Invoice, context: PassContext) -> None:
    await stripe_transfers.verify(context)

    def store(tx: Tx) -> None:
        total = sum(line["amount"] for line in invoice.lines)
        tax = sum(line.tax for line in lines_of(invoice) if line.own_rate)
        spending.reserve(tx, load_account(tx, context.pubkey), total, invoice.id, tax=tax)
        tx.change(Invoice, invoice.id, prepared=True)

    await context.write(store)


async def prepare_subscription(context: PassContext, total: int, *, tax: int = 0) -> None:
    """A first invoice is finalised as it is made, so its credit must be in Stripe before."""
    if _waiting_amount(context.account) > total:
        await release_reserved_coupons(context)
    if spending.has_credit(context.account):
        await stripe_transfers.verify(context)

        def store(tx: Tx) -> None:
            account = load_account(tx, context.pubkey)
            left = total - _waiting_amount(account)
            spending.reserve(tx, account, left, None, tax=-(-tax * left // max(1, total)))

        await context.write(store)
    for each in context.account.spendings:
        if each.state == "pending":
            await _place(each, context)


def waiting_lines(account: Account) -> list[Spending]:
    return [each for each in account.spendings if each.kind == "line" and each.invoice_id is None]


async def release_reserved_coupons(context: PassContext) -> None:
    """For coupons that were set aside for a first invoice that is not to come, or came without them."""
    for each in waiting_lines(context.account):
        if each.state == "pending":  # a request that got no answer can still land, so it is seen through
            await _place_line(each, context)
    for each in waiting_lines(context.account):
        assert each.customer_id
        line = await context.services.stripe.find_line(each.customer_id, each.id, since=each.created_at)
        if line and line.invoice_id:
            await read_invoice(context, line.invoice_id, then=partial(_note_taken_up, each, line.invoice_id))
            continue
        if line:
            await context.services.stripe.remove_line(line.id)
        await context.write(spending.return_credit, each)


def _note_taken_up(coupon: Spending, invoice_id: str, tx: Tx) -> None:
    """Stripe puts a waiting line on the customer's next invoice, even one for something else."""
    if tx.get(Invoice, invoice_id):
        stored = tx.get(Spending, coupon.id)
        if stored and stored.state != "returned":  # a void invoice has given it back already
            tx.change(Spending, coupon.id, state="placed", invoice_id=invoice_id)
    else:
        spending.return_credit(tx, coupon)


def _waiting_amount(account: Account) -> int:
    return sum(each.amount for each in waiting_lines(account))


async def _place(each: Spending, context: PassContext) -> None:
    await (stripe_transfers.place(each, context) if each.kind == "transfer" else _place_line(each, context))


async def _place_line(each: Spending, context: PassContext) -> None:
    assert each.customer_id
    coupon = await context.services.db.read(Tx.get, Coupon, each.account)
    description = coupon.description if coupon else "Coupon"
    line = Line(description, -each.amount, each.created_at, each.created_at, reference=each.id)
    if draft := context.account.invoice(each.invoice_id or ""):  # it comes off before tax
        largest = max(lines_of(draft), key=lambda x: x.amount, default=line)
        line = await with_rate_id(context.services, line.at_rate(largest.own_rate))
    add = partial(context.services.stripe.add_line, each.customer_id, each.invoice_id, line)
    placed = True
    try:
        if not await context.services.stripe.find_line(each.customer_id, each.id, since=each.created_at):
            await intents.create_once(context, each.id, {}, add)
    except StripeRefused:  # the invoice was finalised without us, or its customer deleted
        placed = False

    def store(tx: Tx) -> None:
        intents.forget(tx, each.id)
        stored = tx.get(Spending, each.id)
        if stored and stored.state == "pending":
            if placed:
                tx.change(Spending, each.id, state="placed")
            else:
                spending.return_credit(tx, stored)

    await context.write(store)
    if each.invoice_id:
        await read_invoice(context, each.invoice_id)


async def _pay(invoice_id: str, context: PassContext) -> None:
    if await quote_lookups.may_be_paid(context, invoice_id):
        return
    await fresh_invoice(context, invoice_id)
    if context.tenant.stripe_credit > 0:
        await stripe_transfers.verify(context)
    await context.write(_pay_from_balance, context.pubkey, invoice_id)


def _pay_from_balance(tx: Tx, pubkey: str, invoice_id: str) -> None:
    account = load_account(tx, pubkey)
    invoice = account.invoice(invoice_id)
    if not (invoice and invoice.is_owed and covers(account, invoice)) or account.is_being_paid(invoice):
        return
    shares = spending.coupon_shares(account, invoice.amount_remaining)
    if cash := invoice.amount_remaining - sum(shares.values()):
        shares[CASH] = cash
        # Stripe applies its own credit only as it finalises, so that part is fetched back.
        if (lacking := cash - funds_of(account).cash) > 0:
            spending.spend(tx, account, "transfer", CASH, -lacking, invoice_id)
    for from_account, share in shares.items():
        spending.spend(tx, account, "payment", from_account, share, invoice_id, is_placed=True)
    tx.add(Payment(tx.new_id("pay_"), pubkey, invoice_id, "balance", invoice.amount_remaining, tx.now))
