"""Turns an issued statement into a Stripe invoice, which is then collected like any other."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from caravel_billing.base.clock import month_name
from caravel_billing.core.credit import spending
from caravel_billing.core.invoices.stripe_tax import rate_ids
from caravel_billing.core.subscriptions.customers import with_customer
from caravel_billing.core.tenants import hints
from caravel_billing.core.tenants.account import Account
from caravel_billing.core.tenants.pass_context import PassContext, Step
from caravel_billing.core.tenants.tax_terms import rate_for
from caravel_billing.gateways.invoice_backend import Line, RemoteInvoice
from caravel_billing.store.transaction import Tx
from caravel_billing.store.usage_records import Statement
from caravel_billing.work import intents


def steps(account: Account) -> Iterator[Step]:
    for statement in account.statements:
        yield Step(f"invoice the statement for {month_name(statement.month)}", partial(_invoice, statement))


async def _invoice(statement: Statement, context: PassContext) -> None:
    draft = await with_customer(
        context.services, context.pubkey, partial(_find_or_create, statement, context)
    )
    lines = [Line(**line) for line in statement.lines]
    present = {line.reference for line in draft.lines}
    # Lines that we do not know are from before the database was restored from a backup, and they stand.
    is_ours = draft.status == "draft" and present <= {line.reference for line in lines}
    rates = await rate_ids(context.services, rate_for(context.config, context.tenant))
    for line in lines if is_ours else ():
        if line.reference not in present:
            taxed = line if line.keeps_tax else replace(line, tax_rates=rates)
            add = partial(context.services.stripe.add_line, draft.customer_id, draft.id, taxed)
            await intents.create_once(context, f"{draft.id}:{line.reference}", {}, add)

    def store(tx: Tx) -> None:
        tx.change(Statement, statement.id, state="invoiced", invoice_id=draft.id)
        for purpose in (statement.id, *(f"{draft.id}:{line.reference}" for line in lines)):
            intents.forget(tx, purpose)
        for coupon in [] if is_ours else spending.spent_on(tx, statement.id, "line"):
            if coupon.id not in present:
                spending.return_credit(tx, coupon)
        hints.ask(tx, context.pubkey, "invoice.updated", draft.id)

    await context.write(store)


async def _find_or_create(statement: Statement, context: PassContext, customer_id: str) -> RemoteInvoice:
    for invoice in await context.services.stripe.invoices(customer_id, since=statement.month):
        if invoice.reference == statement.id:
            return invoice
    terms = {
        "customer_id": customer_id,
        "description": f"Usage in {month_name(statement.month)}",
        "reference": statement.id,
    }
    return await intents.create_once(context, statement.id, terms, context.services.stripe.create_invoice)
