"""Tax and discounts that the operator added are kept, and a correction bears them once."""

import pytest

from caravel_billing.base.clock import DAY
from tests.core.dashboard.acting import (
    ANY_WEBHOOKS,
    MID_JUNE,
    act,
    net_cost,
    subscription_path,
    switch_off_at,
)
from tests.core.fair_bill.openings import JULY, JUNE, about, cost, held, tenant_with
from tests.world import GOOD_CARD

# What a tenant pays for each dollar of the list price, with 20% of each.
FACTORS = {
    "exclusive": 1.2,
    "inclusive": 1,
    "discount": 0.8,
    "exclusive discount": 0.96,
    "inclusive discount": 0.8,
}
EACH_KIND = pytest.mark.parametrize("kind", FACTORS)


async def from_june(world, kind, plan, news="usual"):
    """May was at the list price. Gives the tenant, who has just paid for June, and what May cost."""
    tenant = await tenant_with(world, plan, card=GOOD_CARD)
    may, terms = world.paid_in_all, {}
    if "clusive" in kind:
        rate = {"display_name": "VAT", "percentage": 20, "inclusive": "inclusive" in kind}
        terms["default_tax_rates"] = [world.stripe.call("POST", "/v1/tax_rates", **rate)["id"]]
    if "discount" in kind:
        coupon = world.stripe.call("POST", "/v1/coupons", percent_off=20, duration="forever")
        terms["discounts"] = [{"coupon": coupon["id"]}]
    await act(world, news, "POST", await subscription_path(world, tenant), **terms)
    await world.advance_to(JUNE + DAY)
    return tenant, may


@ANY_WEBHOOKS
@EACH_KIND
async def test_what_the_invoice_says_is_collected_month_after_month(world, kind, news):
    tenant, may = await from_june(world, kind, "growth", news)
    await world.advance_to(JULY + DAY)
    assert (world.paid_in_all - may, await held(world, tenant)) == (round(5000 * FACTORS[kind]), 0)


async def test_a_wallet_pays_the_tax_too(world):
    tenant, _ = await from_june(world, "exclusive", "growth")
    await world.add_wallet(tenant)
    await world.advance_to(JULY + DAY)
    assert world.sats_received == 30_000


@EACH_KIND
async def test_credit_for_unused_days_bears_them_once(world, kind):
    tenant, _ = await from_june(world, kind, "growth")
    await switch_off_at(world, MID_JUNE)
    await world.advance(days=2)
    assert await held(world, tenant) == about(1250 * FACTORS[kind])


@EACH_KIND
@pytest.mark.parametrize("options", [{}, {"prorate": True, "invoice_now": True}], ids=["", "final invoice"])
async def test_a_bill_for_an_upgrade_before_a_cancellation_bears_them_once(world, kind, options):
    tenant, may = await from_june(world, kind, "basic")
    await world.advance_to(MID_JUNE)
    await world.add_relay(tenant, "growth")
    await world.advance_to(JUNE + 27 * DAY)
    await world.in_dashboard("DELETE", await subscription_path(world, tenant), **options)
    await world.advance(days=2)
    assert await cost(world, tenant) - may == about((450 + 1000) * FACTORS[kind])  # 27 days and 12


@EACH_KIND
async def test_an_ordinary_downgrade_needs_no_correction(world, kind):
    tenant, may = await from_june(world, kind, "growth")
    await world.advance_to(MID_JUNE)
    await world.change_plan("r0", "basic")
    await world.advance_to(JULY + DAY)
    assert await cost(world, tenant) - may == about((1250 + 250 + 500) * FACTORS[kind])


@EACH_KIND
async def test_a_correction_on_a_renewal_bears_them_once(world, kind):
    tenant, may = await from_june(world, kind, "growth")
    await world.in_dashboard("POST", "/v1/refunds", charge=(await world.charges(tenant))[-1]["id"])
    await world.advance_to(MID_JUNE)
    await world.change_plan("r0", "basic")
    await world.advance_to(JULY + DAY)
    assert await net_cost(world, tenant) - may == about(500 * FACTORS[kind])  # June was refunded


@EACH_KIND
@pytest.mark.parametrize("order", ["refund first", "credit first"])
async def test_a_refund_is_of_money_with_its_tax(world, kind, order):
    tenant, _ = await from_june(world, kind, "growth")
    charge = (await world.charges(tenant))[-1]["id"]
    if order == "credit first":
        await switch_off_at(world, MID_JUNE)
    await world.in_dashboard("POST", "/v1/refunds", charge=charge, amount=600)
    if order == "refund first":
        await switch_off_at(world, MID_JUNE)
    assert await held(world, tenant) == about(1250 * FACTORS[kind] - 600)


async def test_the_days_served_before_a_first_debit_failed_bear_the_tax_of_its_invoice(world):
    tenant, _ = await from_june(world, "exclusive", "basic")
    await switch_off_at(world, MID_JUNE)
    await world.add_card(tenant, "pm_usBankAccount_insufficientFunds")
    before = await cost(world, tenant)
    await world.add_relay(tenant, "growth")  # on a new subscription, which keeps the rate
    await world.advance(days=3)
    path = await subscription_path(world, tenant)
    await world.in_dashboard("DELETE", path, prorate=True, invoice_now=True)
    await world.advance(days=2)
    assert await cost(world, tenant) - before == about(250 * 1.2)
