"""Cash on its way to the Stripe customer balance, and checking that each transfer arrived once."""

from collections.abc import Sequence
from functools import partial

import structlog

from caravel_billing.base.money import MICROCENTS
from caravel_billing.core.credit import ledger, spending
from caravel_billing.core.tenants.account import get_tenant
from caravel_billing.core.tenants.pass_context import PassContext
from caravel_billing.gateways.invoice_backend import RemoteInvoice
from caravel_billing.gateways.stripe.values import BalanceChange, StripeNotFound, StripeRefused
from caravel_billing.store.credit_records import CASH, Entry, Spending, spendings
from caravel_billing.store.credit_records import ledger as entries
from caravel_billing.store.records import OWED, Invoice, Tenant
from caravel_billing.store.transaction import Tx
from caravel_billing.work import intents

log = structlog.get_logger()

_DELETED = "deleted:"  # the source of a ledger entry that moves a deleted customer's credit to cash


async def place(transfer: Spending, context: PassContext) -> None:
    """Makes the transfer in Stripe, unless it is there already: an idempotency key lasts only a day."""
    assert transfer.customer_id
    entry = await context.services.db.read(ledger.entry_of, transfer.id)
    add = partial(
        context.services.stripe.add_credit,
        transfer.customer_id,
        transfer.amount,
        description=f"Prepaid balance, ledger entry {entry and entry.id}",
        reference=transfer.id,
    )
    try:
        changes = await context.services.stripe.balance_changes(transfer.customer_id)
        if not any(change.reference == transfer.id for change in changes):
            changes = [await intents.create_once(context, transfer.id, {}, add), *changes]
    except StripeRefused as error:  # the customer was deleted, or is billed in another currency
        log.error("transfer_refused", tenant=context.pubkey, reason=str(error))
        await context.write(spending.return_credit, transfer)
    else:
        await context.write(_compare, context.pubkey, transfer.customer_id, changes)


async def verify(context: PassContext) -> None:
    """Compares our transfers with Stripe's balance transactions. A missing one becomes pending again."""
    # A tenant can still have a customer from before a mode without Stripe was chosen.
    customer_id = context.tenant.stripe_customer_id if context.config.mode.uses_stripe else None
    try:
        changes = await context.services.stripe.balance_changes(customer_id) if customer_id else []
    except StripeNotFound:
        if customer_id and await context.services.stripe.is_deleted(customer_id):
            await context.write(move_to_cash, context.pubkey, customer_id)
        customer_id, changes = None, []
    await context.write(_compare, context.pubkey, customer_id, changes)


def note_handed_back(tx: Tx, pubkey: str, customer_id: str, amount: int) -> None:
    """A void returns the credit that its invoice used. A deleted customer's balance cannot be read for it."""
    tenant = get_tenant(tx, pubkey)
    if tenant.stripe_customer_id == customer_id:
        tx.change(Tenant, pubkey, credit_handed_back=tenant.credit_handed_back + amount)
    else:
        _add_to_cash(tx, pubkey, customer_id, amount)


def note_finalised(tx: Tx, pubkey: str, invoice: RemoteInvoice) -> None:
    """Counts the credit that it took or gave, unless the balance has been read since."""
    tenant = get_tenant(tx, pubkey)
    known = (tenant.stripe_customer_id, tenant.stripe_credit + tenant.credit_handed_back)
    if known != (invoice.customer_id, invoice.credit_before):
        return
    moved = entries.c.source.startswith(f"{_DELETED}{invoice.customer_id}:", autoescape=True)
    # A zero may also be what is left of a later balance that has been moved to cash.
    if invoice.credit_before or not tx.find(Entry, entries.c.tenant == pubkey, moved):
        tx.change(Tenant, pubkey, credit_handed_back=tenant.credit_handed_back - invoice.credit_used)


def move_to_cash(tx: Tx, pubkey: str, customer_id: str) -> None:
    """The credit of a customer who has been deleted is still the tenant's."""
    tenant = get_tenant(tx, pubkey)
    tx.change(Tenant, pubkey, stripe_credit=0, credit_handed_back=0)
    _add_to_cash(tx, pubkey, customer_id, tenant.stripe_credit + tenant.credit_handed_back)


def _add_to_cash(tx: Tx, pubkey: str, customer_id: str, credit: int) -> None:
    if credit > 0:
        ledger.post(
            tx,
            source=tx.new_id(f"{_DELETED}{customer_id}:"),
            tenant=pubkey,
            type="transfer",
            from_account=ledger.CORRECTIONS,
            to_account=CASH,
            amount_microcents=credit * MICROCENTS,
        )


def _handed_back_unheard(tx: Tx, changes: Sequence[BalanceChange]) -> int:
    """By voids that the balance already shows, and that would be counted again once we hear of them."""
    given = {(each.invoice_id, each.credit) for each in changes if each.invoice_id and each.credit > 0}
    invoices = tx.find_among(Invoice, "id", {invoice_id for invoice_id, _ in given})
    return sum(x.credit_used for x in invoices if x.status in OWED and (x.id, x.credit_used) in given)


def _compare(tx: Tx, pubkey: str, customer_id: str | None, changes: Sequence[BalanceChange]) -> None:
    tx.change(
        Tenant, pubkey, stripe_credit=changes[0].credit_after if changes else 0, credit_unverified=False
    )
    if customer_id is None:
        return
    tx.change(Tenant, pubkey, credit_handed_back=-_handed_back_unheard(tx, changes))
    theirs = {each.reference: each for each in changes if (each.reference or "").startswith(spending.PREFIX)}
    for transfer in tx.find(Spending, spendings.c.tenant == pubkey, spendings.c.kind == "transfer"):
        arrived = theirs.pop(transfer.id, None) is not None
        if arrived and transfer.state == "pending":
            tx.change(Spending, transfer.id, state="placed")
            intents.forget(tx, transfer.id)
        elif (
            not arrived
            and transfer.state == "placed"
            and transfer.amount
            and transfer.customer_id == customer_id
        ):
            log.warning("transfer_missing", tenant=pubkey, transfer=transfer.id)
            tx.change(Spending, transfer.id, state="pending")
    for reference, change in reversed(theirs.items()):
        # The database is from a backup. The cash that it still shows has been spent since; more it never saw.
        amount = min(change.credit, max(0, ledger.balance_of(tx, pubkey, CASH) // MICROCENTS))
        adopted = Spending(
            str(reference), pubkey, "transfer", CASH, max(0, amount), tx.now, "placed", customer_id
        )
        spending.record(tx, adopted)
