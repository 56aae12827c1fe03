"""The operator sells other things to the same customer, archives prices and deletes customers."""

import pytest

from caravel_billing.base.clock import DAY, HOUR
from caravel_billing.core.invoices.mirror import mirrored_invoice
from caravel_billing.core.subscriptions.customers import portal_url
from caravel_billing.core.tenants import hints
from tests import stories
from tests.core.dashboard.acting import (
    ANY_WEBHOOKS,
    MID_JUNE,
    act,
    alerts,
    heard,
    monthly_price,
    stripe_acts_at,
    subscription_path,
    switch_off_at,
)
from tests.core.fair_bill.openings import (
    AUGUST,
    JULY,
    JUNE,
    MAY,
    about,
    cost,
    held,
    owed,
    plans,
    tenant_with,
)
from tests.stories import subscriber
from tests.world import GOOD_CARD

OTHER_RENEWS_AT = JUNE + 5 * DAY
PRICE_OR_PRODUCT = pytest.mark.parametrize("archived", ["price", "product"])


async def with_another_subscription(world, news="usual"):
    """Has Growth by wallet from 1 May, and from the 6th something for $90, paid once. Gives its id too."""
    tenant = await tenant_with(world, "growth")
    await world.advance_to(MAY + 5 * DAY)
    terms = {"items": [{"price": monthly_price(world, 9000)["id"]}], "payment_behavior": "default_incomplete"}
    other = await act(
        world, news, "POST", "/v1/subscriptions", customer=await world.customer(tenant), **terms
    )
    await world.advance(HOUR)
    await world.in_dashboard("POST", f"/v1/invoices/{other['latest_invoice']}/pay", paid_out_of_band=True)
    return tenant, other["id"]


def latest_invoice(world, subscription):
    return world.stripe.peek("invoice", world.stripe.peek("subscription", subscription)["latest_invoice"])


async def test_a_coupon_that_an_invoice_for_something_else_took_up_comes_back(world):
    tenant = await tenant_with(world, at=JUNE, card=GOOD_CARD, coupon=(200, 2))
    terms = {"customer": await world.customer(tenant), "items": [{"price": monthly_price(world, 9000)["id"]}]}

    def sell_something_else(method, path):
        if (method, path) == ("POST", "/v1/invoiceitems") and terms:
            world.stripe.call("POST", "/v1/subscriptions", **terms, payment_behavior="default_incomplete")
            terms.clear()

    world.stripe_line.after = sell_something_else
    await world.add_relay(tenant, "basic")
    assert (world.paid_in_all, await held(world, tenant)) == (500, 200)
    await world.advance_to(JULY + DAY)
    assert (world.paid_in_all, await held(world, tenant)) == (800, 0)


@ANY_WEBHOOKS
async def test_an_unpaid_subscription_to_something_else_is_left_wholly_alone(world, news):
    tenant, other = await with_another_subscription(world, news)
    await stripe_acts_at(world, news, OTHER_RENEWS_AT)
    await world.advance(days=10)
    invoice = latest_invoice(world, other)
    assert (invoice["status"], invoice["amount_remaining"]) == ("open", 9000)
    assert (await world.status("r0"), world.paid_in_all, await owed(world)) == ("active", 5000, [])
    assert (world.dms(tenant), alerts(world)) == ([], [])
    assert [path for _, path in world.stripe_writes() if other in path or invoice["id"] in path] == []


@pytest.mark.parametrize("status", ["draft", "open"])
async def test_an_invoice_for_something_else_that_an_earlier_version_held_is_let_go(world, status):
    tenant, other = await with_another_subscription(world)
    await world.advance_to(OTHER_RENEWS_AT - 1)
    world.pass_without_billing(60)
    invoice = latest_invoice(world, other)["id"]
    world.stripe.call("POST", f"/v1/invoices/{invoice}", auto_advance=False)
    if status == "open":
        world.stripe.call("POST", f"/v1/invoices/{invoice}/finalize", auto_advance=False)
    remote = await world.services.stripe.invoice(invoice)
    await world.db.write(lambda tx: tx.add(mirrored_invoice(tx, tenant, remote)))
    world.stripe.take_events()  # that version has answered them
    await world.restart()
    await world.advance(days=10)
    assert (await world.status("r0"), world.paid_in_all, await owed(world)) == ("active", 5000, [])
    assert (latest_invoice(world, other)["status"], world.dms(tenant)) == (status, [])
    (alert,) = alerts(world)
    assert invoice in alert


@ANY_WEBHOOKS
async def test_a_one_off_invoice_that_is_finalised_by_hand_is_collected(world, news):
    tenant = await tenant_with(world, "growth", at=JUNE)
    customer = await world.customer(tenant)
    async with heard(world, news):
        invoice = world.stripe.call("POST", "/v1/invoices", customer=customer)["id"]
        world.stripe.call("POST", "/v1/invoiceitems", customer=customer, invoice=invoice, amount=1200)
        world.stripe.call("POST", f"/v1/invoices/{invoice}/finalize")
    await switch_off_at(world, MID_JUNE)
    assert (world.paid_in_all, await held(world, tenant)) == (2500 + 1200, about(1250))


async def with_another_item(world, news="usual", proration="none"):
    """Has Growth from 1 June, and the operator adds something for $9 a month."""
    tenant = await tenant_with(world, "growth", at=JUNE)
    item = {"items": [{"price": monthly_price(world, 900)["id"]}], "proration_behavior": proration}
    await act(world, news, "POST", await subscription_path(world, tenant), **item)
    return tenant


@ANY_WEBHOOKS
@pytest.mark.parametrize(("proration", "in_june"), [("none", 0), ("create_prorations", 900)])
async def test_an_item_that_we_did_not_add_stays_through_a_change_of_plan(world, news, proration, in_june):
    tenant = await with_another_item(world, news, proration)
    await world.advance_to(MID_JUNE)
    await world.change_plan("r0", "basic")
    await world.advance_to(JULY + DAY)
    assert await world.quantities(tenant) == {900: 1, 500: 1}
    assert await cost(world, tenant) == about(1250 + 250 + in_june + 500 + 900)


@ANY_WEBHOOKS
async def test_an_item_that_we_did_not_add_outlasts_the_last_relay(world, news):
    tenant = await with_another_item(world, news)
    await switch_off_at(world, MID_JUNE)
    await world.advance_to(JULY + DAY)
    assert (await world.quantities(tenant), await cost(world, tenant)) == ({900: 1}, about(1250 + 900))
    await world.advance_to(JULY + 21 * DAY)
    await world.switch_on("r0")
    await world.advance_to(AUGUST + DAY)
    assert await world.quantities(tenant) == {900: 1, 2500: 1}
    assert await cost(world, tenant) == about(1250 + 900 + 2500 * 10 / 31 + 2500 + 900)


async def test_an_item_of_which_we_have_yet_to_hear_outlasts_the_last_relay(world):
    tenant = await tenant_with(world, "growth", at=JUNE)
    await world.advance_to(MID_JUNE)
    async with heard(world, "lost"):
        item = {"items": [{"price": monthly_price(world, 900)["id"]}], "proration_behavior": "none"}
        world.stripe.call("POST", await subscription_path(world, tenant), **item)
        await world.switch_off("r0")
    assert await world.quantities(tenant) == {900: 1}


def path_of(price, archived):
    return f"/v1/prices/{price['id']}" if archived == "price" else f"/v1/products/{price['product']}"


@ANY_WEBHOOKS
@PRICE_OR_PRODUCT
async def test_a_price_of_ours_that_is_archived_is_made_anew(world, archived, news):
    first = await tenant_with(world, "basic", at=JUNE)
    price = (await world.subscription(first))["items"]["data"][0]["price"]
    await act(world, news, "POST", path_of(price, archived), active=False)
    await world.advance_to(MID_JUNE)
    second, _ = await subscriber(world, card=GOOD_CARD)
    await world.add_relay(first)
    await world.advance_to(JULY + DAY)
    assert await world.paid_by_card(second) == 500
    assert (world.sats_received // 10, alerts(world)) == (about(500 + 250 + 1000), [])


@ANY_WEBHOOKS
@PRICE_OR_PRODUCT
async def test_the_admins_hear_at_once_that_a_configured_price_is_archived(world, archived, news):
    price = monthly_price(world, 500)
    await world.restart(plans(stripe_price_id=price["id"]))
    await world.advance_to(JUNE)
    await act(world, news, "POST", path_of(price, archived), active=False)
    (alert,) = alerts(world)
    assert price["id"] in alert
    tenant, _ = await subscriber(world, card=GOOD_CARD)
    await world.advance(3 * HOUR)
    assert (alerts(world), len(world.stripe_list("/v1/products"))) == ([alert], 1)
    await act(world, news, "POST", path_of(price, archived), active=True)
    await world.advance(2 * HOUR)
    assert await world.paid_by_card(tenant) == 500


@ANY_WEBHOOKS
async def test_the_credit_of_a_customer_that_is_deleted_pays_the_next_invoice(world, news):
    tenant = await tenant_with(world, "growth", at=JUNE)
    await switch_off_at(world, MID_JUNE)
    await act(world, news, "DELETE", f"/v1/customers/{await world.customer(tenant)}")
    funds = await world.funds(tenant)
    assert (funds.cash, funds.total) == (about(1250), about(1250))
    await world.switch_on("r0")
    await world.advance(HOUR)
    assert (await world.status("r0"), await held(world, tenant)) == ("active", 0)
    assert world.paid_in_all == about(2500 + 1250)


@pytest.mark.parametrize(("had", "moved", "left"), [(1000, -400, 1400), (1000, 400, 600), (0, -400, 400)])
@pytest.mark.parametrize("was_read", [False, True])
async def test_credit_that_an_unseen_invoice_moved_outlives_the_customer(world, had, moved, left, was_read):
    tenant = await world.add_tenant(card=GOOD_CARD)
    customer, stripe = await world.customer(tenant), world.stripe
    path = f"/v1/customers/{customer}"
    if had:
        await world.in_dashboard("POST", f"{path}/balance_transactions", amount=-had, currency="usd")
    invoice = stripe.call("POST", "/v1/invoices", customer=customer)["id"]
    stripe.call("POST", "/v1/invoiceitems", customer=customer, invoice=invoice, amount=moved, currency="usd")
    stripe.call("POST", f"/v1/invoices/{invoice}/finalize")
    late = [body for _, body in stripe.take_events()]
    if was_read:
        await world.db.write(hints.ask, tenant, hints.VERIFY)
        await world.settle()
    stripe.call("DELETE", path)
    if was_read:
        await world.settle()
    for body in late:
        await world.deliver(body)
    await world.advance(HOUR)
    assert (await world.funds(tenant)).cash == left


@pytest.mark.parametrize("is_replaced", [False, True])
@pytest.mark.parametrize("was_read", [False, True])
async def test_credit_that_a_void_hands_back_outlives_the_customer(world, is_replaced, was_read):
    tenant = await tenant_with(world, "growth", at=JUNE, wallet="ok", sats=25_000)
    await switch_off_at(world, JUNE + 24 * DAY)
    await world.switch_on("r0")  # 500 of credit pays a fifth of a first invoice
    customer, invoice = await world.customer(tenant), await stories.open_invoice(world, tenant)
    world.stripe.call("POST", f"/v1/invoices/{invoice}/void")
    if was_read:  # the balance is, before the void is heard of
        late = [body for _, body in world.stripe.take_events()]
        await world.db.write(hints.ask, tenant, hints.VERIFY)
        await world.settle()
        for body in late:
            world.post_webhook(body)
    world.stripe.call("DELETE", f"/v1/customers/{customer}")
    if is_replaced:
        await portal_url(world.services, tenant, None)
    await world.advance(60)
    assert await held(world, tenant) == about(500)


@ANY_WEBHOOKS
async def test_a_customer_that_is_deleted_in_mid_month_keeps_the_unused_days(world, news):
    tenant = await tenant_with(world, "growth", at=JUNE)
    await world.advance_to(MID_JUNE)
    await act(world, news, "DELETE", f"/v1/customers/{await world.customer(tenant)}")
    assert (await world.funds(tenant)).cash == about(1250)
