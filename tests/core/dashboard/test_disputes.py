"""A cardholder goes to their bank about June's $25."""

import pytest

from caravel_billing.base.clock import DAY, HOUR
from caravel_billing.core.subscriptions.customers import portal_url
from tests.core.dashboard.acting import (
    EVEN_WITHOUT_EVENTS,
    MID_JUNE,
    act,
    alerts,
    heard,
    net_cost,
    paid_june_by_card,
    switch_off_at,
)
from tests.core.fair_bill.openings import AUGUST, JULY, JUNE, about, held, owed, tenant_with

WINNING = {"evidence": {"uncategorized_text": "winning_evidence"}}


async def dispute_at(world, news, moment, charge, **kind):
    """Gives the dispute's path."""
    await world.advance_to(moment)
    async with heard(world, news):
        return f"/v1/disputes/{world.stripe.dispute(charge, **kind)['id']}"


async def standing(world, tenant):
    return await world.status("r0"), (await world.tenant(tenant)).suspension_cause


@EVEN_WITHOUT_EVENTS
async def test_a_dispute_suspends_with_no_credit_and_the_admins_are_told_once(world, news):
    tenant, charge = await paid_june_by_card(world)
    await dispute_at(world, news, JUNE + 10 * DAY, charge)
    assert await standing(world, tenant) == ("delinquent", "disputed")
    await world.advance_to(JULY + 10 * DAY)
    assert await standing(world, tenant) == ("delinquent", "disputed")
    assert (await held(world, tenant), await owed(world), len(await world.charges(tenant))) == (0, [], 1)
    (alert,), (dm,) = alerts(world), world.dms(tenant)
    assert tenant in alert and "$25.00" in alert and "disputed" in dm


@EVEN_WITHOUT_EVENTS
async def test_a_dispute_counts_though_its_customer_has_been_replaced(world, news):
    tenant, charge = await paid_june_by_card(world)
    await world.in_dashboard("DELETE", f"/v1/customers/{await world.customer(tenant)}")
    await world.resume(tenant)  # the month's credit pays for the new subscription
    await dispute_at(world, news, JUNE + 10 * DAY, charge)
    assert await standing(world, tenant) == ("delinquent", "disputed")
    assert "has disputed $25.00" in alerts(world)[-1]


async def test_a_charge_that_is_disputed_the_moment_it_is_made_suspends(world):
    tenant = await tenant_with(world, "growth", at=JUNE, card="pm_card_createDispute")
    await world.advance(days=2)
    assert await standing(world, tenant) == ("delinquent", "disputed")
    assert (await net_cost(world, tenant), len(await world.charges(tenant))) == (0, 1)


@EVEN_WITHOUT_EVENTS
async def test_an_inquiry_changes_nothing(world, news):
    tenant, charge = await paid_june_by_card(world)
    await dispute_at(world, news, JUNE + 10 * DAY, charge, inquiry=True)
    await world.advance_to(JULY + DAY)
    assert (await world.status("r0"), await world.paid_by_card(tenant)) == ("active", 5000)
    assert (await held(world, tenant), world.dms(tenant)) == (0, [])


@EVEN_WITHOUT_EVENTS
async def test_a_dispute_that_is_won_restores_and_the_suspended_days_cost_nothing(world, news):
    tenant, charge = await paid_june_by_card(world)
    dispute = await dispute_at(world, news, JUNE + 9 * DAY, charge)
    await world.advance_to(JUNE + 16 * DAY)  # the news of both is equally late
    await act(world, news, "POST", dispute, **WINNING)
    assert await standing(world, tenant) == ("active", None)
    await switch_off_at(world, JUNE + 22 * DAY)
    assert await net_cost(world, tenant) == about(1250)  # 9 days and 6


@EVEN_WITHOUT_EVENTS
async def test_a_dispute_that_is_lost_leaves_them_suspended_and_is_not_billed_again(world, news):
    tenant, charge = await paid_june_by_card(world)
    dispute = await dispute_at(world, "usual", JUNE + 10 * DAY, charge)
    await act(world, news, "POST", f"{dispute}/close")
    await world.advance_to(AUGUST)
    assert await standing(world, tenant) == ("delinquent", "disputed")
    assert (await held(world, tenant), await owed(world), world.paid_in_all) == (0, [], 2500)


@pytest.mark.parametrize("is_lost", [False, True])
async def test_a_tenant_who_resumes_and_pays_with_a_new_card_is_served(world, is_lost):
    tenant, charge = await paid_june_by_card(world)
    dispute = await dispute_at(world, "usual", JUNE + 10 * DAY, charge)
    await world.add_card(tenant)
    await world.advance_to(MID_JUNE)
    assert (await world.status("r0"), world.paid_in_all) == ("delinquent", 2500)  # a card alone is no consent
    await world.resume(tenant)
    if is_lost:
        await world.in_dashboard("POST", f"{dispute}/close")
    await world.advance(days=10)
    assert (await standing(world, tenant), await net_cost(world, tenant)) == (("active", None), 2500)
    first, second = await world.charges(tenant)
    assert first["payment_method"] != second["payment_method"]


async def test_resuming_does_not_charge_the_card_that_was_disputed(world):
    tenant, charge = await paid_june_by_card(world)
    await dispute_at(world, "usual", JUNE + 10 * DAY, charge)
    await world.resume(tenant)
    await world.advance(days=3)
    assert (await world.status("r0"), len(await world.charges(tenant))) == ("delinquent", 1)


async def test_a_win_after_they_have_paid_anew_credits_the_days_that_were_not_served(world):
    tenant, charge = await paid_june_by_card(world)
    dispute = await dispute_at(world, "usual", MID_JUNE, charge)
    await world.add_card(tenant)
    await world.resume(tenant)
    await world.in_dashboard("POST", dispute, **WINNING)
    assert (await world.status("r0"), world.paid_in_all) == ("active", 5000)
    assert await held(world, tenant) == about(1250)


@EVEN_WITHOUT_EVENTS
async def test_a_chargeback_takes_back_credit_and_a_win_returns_it(world, news):
    tenant, charge = await paid_june_by_card(world)
    await switch_off_at(world, MID_JUNE)
    dispute = await dispute_at(world, news, JUNE + 20 * DAY, charge)
    assert (await held(world, tenant), await owed(world)) == (0, [])
    await act(world, news, "POST", dispute, **WINNING)
    assert (await held(world, tenant), world.paid_in_all) == (about(1250), 2500)


async def test_a_chargeback_takes_back_credit_that_has_been_spent(world):
    tenant, charge = await paid_june_by_card(world)
    await switch_off_at(world, MID_JUNE)
    await world.add_relay(tenant, "basic")
    await dispute_at(world, "usual", MID_JUNE + 15 * DAY, charge)
    # Half a month of Basic was paid for with credit that is now gone.
    assert (await net_cost(world, tenant), world.paid_in_all) == (about(250), 2500)


async def test_a_refund_and_a_chargeback_take_back_no_more_than_was_paid(world):
    tenant, charge = await paid_june_by_card(world)
    await switch_off_at(world, MID_JUNE)
    await world.in_dashboard("POST", "/v1/refunds", charge=charge, amount=500)
    await dispute_at(world, "usual", JUNE + 20 * DAY, charge)
    assert (await held(world, tenant), await owed(world)) == (0, [])


async def test_credit_given_to_a_deleted_customer_is_not_given_again_when_a_dispute_is_won(world):
    tenant, charge = await paid_june_by_card(world)
    await switch_off_at(world, MID_JUNE)
    await world.advance(HOUR)
    await world.in_dashboard("DELETE", f"/v1/customers/{(await world.tenant(tenant)).stripe_customer_id}")
    await portal_url(world.services, tenant, None)  # which makes another
    dispute = await dispute_at(world, "usual", JUNE + 20 * DAY, charge)
    assert await held(world, tenant) == 0
    await world.in_dashboard("POST", dispute, **WINNING)
    assert await held(world, tenant) == about(1250)
