"""After a transfer, puts the tenant's new key on their customer and subscriptions in Stripe."""

from collections.abc import Iterator
from contextlib import suppress

from caravel_billing.core.tenants.account import Account
from caravel_billing.core.tenants.pass_context import PassContext, Step
from caravel_billing.gateways.stripe.values import StripeNotFound
from caravel_billing.store.records import Tenant
from caravel_billing.store.transaction import Tx


def steps(account: Account) -> Iterator[Step]:
    if account.tenant.stripe_has_earlier_key:
        yield Step("give Stripe the tenant's new key", _relabel)


async def _relabel(context: PassContext) -> None:
    stripe, tenant = context.services.stripe, context.tenant
    if tenant.stripe_customer_id:
        with suppress(StripeNotFound):
            await stripe.relabel_customer(tenant.stripe_customer_id, tenant.pubkey, key=context.new_key())
            async for page in stripe.live_subscriptions(tenant.stripe_customer_id):
                for each in page:
                    if each.tenant in tenant.earlier_keys:
                        await stripe.relabel_subscription(each.id, tenant.pubkey, key=context.new_key())
    await context.write(Tx.change, Tenant, tenant.pubkey, stripe_has_earlier_key=False)
