"""Openings that many stories share. Each gives a tenant and their one `basic` relay."""

from functools import partial

from tests.world import BAD_CARD, GOOD_CARD


async def subscriber(world, **means):
    """Has just been billed for the first month. `means` are those of `World.add_tenant`."""
    tenant = await world.add_tenant(**means)
    return tenant, await world.add_relay(tenant)


async def past_due(world):
    """Paid the first month by card. The card has just failed at the first renewal."""
    tenant, relay = await subscriber(world, card=GOOD_CARD)
    await world.add_card(tenant, BAD_CARD)
    await renew(world, tenant)
    return tenant, relay


async def suspended(world):
    """As `past_due`, eight days on."""
    tenant, relay = await past_due(world)
    await world.advance(days=8)
    assert await world.status(relay) == "delinquent"
    return tenant, relay


async def period_end(world, tenant):
    return (await world.subscription(tenant))["items"]["data"][0]["current_period_end"]


async def renew(world, tenant):
    await world.advance_to(await period_end(world, tenant) + 2)


async def open_invoice(world, tenant):
    """The id of their only open invoice."""
    (invoice,) = await world.invoices(tenant, "open")
    return invoice["id"]


async def bill_by_hand(world, tenant, amount, *, finalize=True):
    """An invoice that the operator writes in Stripe's Dashboard. Gives its id."""
    customer = await world.customer(tenant)
    invoice = world.stripe.call("POST", "/v1/invoices", customer=customer)["id"]
    world.stripe.call("POST", "/v1/invoiceitems", customer=customer, invoice=invoice, amount=amount)
    if finalize:
        world.stripe.call("POST", f"/v1/invoices/{invoice}/finalize")
    await world.advance(2)
    return invoice


async def cancel_in_portal(world, tenant):
    await world.in_dashboard("DELETE", f"/v1/subscriptions/{(await world.subscription(tenant))['id']}")


def held_up(world, path, count=1):
    """So many requests, and their repeats, get no answer. What is returned lets the first reach Stripe."""
    send, on_their_way = world.stripe_line.request_async, {}

    async def hold_up(method, url, headers, post_data=None):
        request, key = partial(send, method, url, headers, post_data), headers.get("Idempotency-Key")
        if method.upper() == "POST" and url.endswith(path) and len(on_their_way) < count:
            on_their_way[key] = request
        if key in on_their_way:
            raise world.stripe_line.cut()
        return await request()

    async def arrive():
        world.stripe_line.request_async = send
        await next(iter(on_their_way.values()))()

    world.stripe_line.request_async = hold_up
    return arrive
