"""The tenant's Stripe customer."""

from caravel_billing.subscriptions.customers import portal_url, with_customer
from tests.world import GOOD_CARD


async def test_a_slow_request_that_finds_the_customer_deleted_keeps_the_one_that_replaced_it(world):
    tenant = await world.add_tenant(card=GOOD_CARD)
    deleted, replacements = await world.customer(tenant), []
    world.stripe.call("DELETE", f"/v1/customers/{deleted}")

    async def overtaken(customer):
        if customer == deleted:
            await portal_url(world.parts, tenant, None)
            replacements.append(await world.customer(tenant))
        await world.parts.provider.portal_url(customer, None)

    await with_customer(world.parts, tenant, overtaken)
    assert [each["id"] for each in world.stripe_list("/v1/customers")] == replacements
    assert [await world.customer(tenant)] == replacements
