"""Invoices that billing makes in Stripe itself, and the lines that it adds to a draft."""

from dataclasses import replace

from caravel_billing.base.clock import DAY
from caravel_billing.core.invoices.mirror import read_invoice, store_invoices
from caravel_billing.core.invoices.stripe_tax import with_rate_id
from caravel_billing.core.tenants.pass_context import PassContext
from caravel_billing.gateways.invoice_backend import Line, RemoteInvoice
from caravel_billing.work import intents


async def own_draft(
    context: PassContext,
    reference: str,
    description: str,
    customer_id: str,
    *,
    since: int,
    subscription_id: str | None = None,
) -> RemoteInvoice:
    """The held draft with that reference, made if there is none. A subscription's takes its prorations."""
    stripe, purpose = context.services.stripe, f"draft:{reference}"
    listed = await stripe.invoices(customer_id, since=max(0, since - DAY))
    draft = next((each for each in listed if (each.status, each.reference) == ("draft", reference)), None)
    while draft is None:
        terms = {"customer_id": customer_id, "description": description, "reference": reference}
        draft = await intents.create_once(
            context, purpose, {**terms, "subscription_id": subscription_id}, stripe.create_invoice
        )
        # A key whose answer was lost replays an earlier draft, which has since been finalised.
        if any(each.id == draft.id for each in listed):
            await context.write(intents.forget, purpose)
            draft = None
    await context.write(intents.forget, purpose)
    await store_invoices(context, [draft])
    return draft


def line_purpose(invoice_id: str, line: Line) -> str:
    """Names the intent that is stored while the line is being added."""
    return f"{invoice_id}:{line.reference}"


async def add_line(context: PassContext, customer_id: str, invoice_id: str, line: Line) -> None:
    """A repeat after a lost answer sends the amount that was first meant, as its key demands."""
    line = await with_rate_id(context.services, line)

    async def add(amount: int, description: str, key: str) -> None:
        meant = replace(line, amount=amount, description=description)
        await context.services.stripe.add_line(customer_id, invoice_id, meant, key=key, discountable=False)

    purpose = line_purpose(invoice_id, line)
    await intents.create_once(context, purpose, {"amount": line.amount, "description": line.description}, add)
    await context.write(intents.forget, purpose)
    await read_invoice(context, invoice_id)
