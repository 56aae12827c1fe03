"""What Caravel made in Stripe for one tenant. None of it has our metadata, and it is only read."""

from dataclasses import dataclass, field

from caravel_billing.core.invoices.ownership import bills_a_plan
from caravel_billing.core.services import Services
from caravel_billing.gateways.invoice_backend import RemoteInvoice
from caravel_billing.gateways.stripe.values import RemoteSubscription, StripeNotFound
from caravel_billing.operations.importing.caravel_tenants import CaravelTenant
from caravel_billing.operations.importing.findings import Outcome


@dataclass(frozen=True)
class StripeObjects:
    customer_id: str | None = None
    subscriptions: list[RemoteSubscription] = field(default_factory=list)  # first the one to keep
    invoices: list[RemoteInvoice] = field(default_factory=list)
    debts: list[RemoteInvoice] = field(default_factory=list)  # our drafts, for what Caravel's own books hold


async def read_stripe(services: Services, tenant: CaravelTenant, outcome: Outcome) -> StripeObjects:
    config = services.config
    if not config.mode.uses_stripe:
        if tenant.subscription_id:
            cure = "cancel it in Stripe, or they pay twice"
            outcome.add(
                "change", tenant.pubkey, f"This mode cannot take over {tenant.subscription_id}: {cure}."
            )
        if tenant.card_id:
            cure = 'set billing.mode = "subscription", or they must pay by Lightning'
            outcome.add("change", tenant.pubkey, f"This mode cannot charge their saved card: {cure}.")
        return StripeObjects(tenant.customer_id)
    stripe = services.stripe
    named = await stripe.subscription(tenant.subscription_id) if tenant.subscription_id else None
    customer_id = named.customer_id if named else tenant.customer_id
    if customer_id is None:
        return StripeObjects()
    try:
        live = [each async for page in stripe.live_subscriptions(customer_id) for each in page]
        invoices = await stripe.invoices(customer_id)
    except StripeNotFound:
        cure = "check that stripe.secret_key is for Caravel's account"
        outcome.add("change", tenant.pubkey, f"Stripe does not know {customer_id}, so it is dropped: {cure}.")
        return StripeObjects()
    # Caravel may have lost an id. Passing over that subscription would make a second.
    prices = {plan.stripe_price_id for plan in config.plans}
    item_ids = {relay.stripe_subscription_item_id for relay in tenant.relays}
    found = [named] if named else []
    for each in live:
        if each.id == tenant.subscription_id or each.tenant:
            continue
        if any(item.price_id in prices or item.id in item_ids for item in each.items):
            found.append(each)
        else:
            outcome.add("note", tenant.pubkey, f"{each.id} is for no plan of ours, so it is not taken over.")
    found.sort(key=lambda each: (each.ended_at is not None, each.status == "incomplete"))
    _check_terms(services, tenant, [each for each in found if each.ended_at is None], invoices, outcome)
    taken = {None, *(each.id for each in found)}
    ours = [each for each in invoices if each.subscription_id in taken or bills_a_plan(config, each)]
    return StripeObjects(
        customer_id, found, [each for each in ours if each.currency == config.billing.currency]
    )


def _check_terms(
    services: Services,
    tenant: CaravelTenant,
    live: list[RemoteSubscription],
    invoices: list[RemoteInvoice],
    outcome: Outcome,
) -> None:
    prices = {plan.stripe_price_id for plan in services.config.products.values()}
    plans = {relay.stripe_subscription_item_id: relay.plan for relay in tenant.relays}
    for subscription in live:
        for item in subscription.items:
            if item.price_id not in prices and item.plan is None:
                plan = f'plan "{plans[item.id]}"' if item.id in plans else "its plan"
                cure = f'set stripe_price_id = "{item.price_id}" on {plan}, or change the item in Stripe'
                outcome.add("problem", tenant.pubkey, f"No plan names a price of {subscription.id}: {cure}.")
        currencies = {each.currency for each in invoices if each.subscription_id == subscription.id}
        for other in sorted(currencies - {services.config.billing.currency}):
            outcome.add(
                "problem", tenant.pubkey, f'{subscription.id} bills in "{other}": set billing.currency.'
            )
