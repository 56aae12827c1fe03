"""The operator pauses collection, pauses the subscription, or gives time to pay."""

import pytest

from caravel_billing.base.clock import DAY, HOUR
from tests.core.dashboard.acting import (
    ANY_WEBHOOKS,
    MID_JUNE,
    act,
    heard,
    stripe_acts_at,
    subscription_path,
    switch_off_at,
)
from tests.core.fair_bill.openings import (
    AUGUST,
    JULY,
    JUNE,
    about,
    cost,
    down_until,
    held,
    noon,
    owed,
    paid_once,
    pay_at,
    tenant_with,
)
from tests.world import GOOD_CARD

EACH_BEHAVIOUR = pytest.mark.parametrize("behaviour", ["keep_as_draft", "mark_uncollectible", "void"])


async def paused_for_july(world, behaviour, news="usual"):
    """Has paid for June's Growth by wallet, and has a card. Gives the tenant and the subscription's path."""
    tenant = await tenant_with(world, "growth", at=JUNE, wallet="ok", card=GOOD_CARD)
    path = await subscription_path(world, tenant)
    await world.advance(days=10)
    await act(world, news, "POST", path, pause_collection={"behavior": behaviour})
    return tenant, path


@ANY_WEBHOOKS
@EACH_BEHAVIOUR
async def test_while_collection_is_paused_relays_are_served_and_nothing_is_collected(world, behaviour, news):
    tenant, path = await paused_for_july(world, behaviour, news)
    await stripe_acts_at(world, news, JULY)
    await world.advance_to(JULY + 20 * DAY)
    assert (await world.status("r0"), world.paid_in_all, world.dms(tenant)) == ("active", 2500, [])
    await act(world, news, "POST", path, pause_collection="")
    await world.advance_to(AUGUST + 10 * DAY)
    assert (await world.status("r0"), world.paid_in_all, await owed(world)) == ("active", 5000, [])
    assert (await held(world, tenant), await world.charges(tenant)) == (0, [])


@EACH_BEHAVIOUR
async def test_a_renewal_from_a_pause_is_not_collected_though_the_pause_ended_unseen(world, behaviour):
    tenant = await tenant_with(world, "growth", at=JUNE, wallet="ok")
    await world.advance_to(JULY - HOUR)
    pause = {"behavior": behaviour, "resumes_at": JULY + 2 * HOUR}
    await world.in_dashboard("POST", await subscription_path(world, tenant), pause_collection=pause)
    world.pass_without_billing(4 * HOUR)
    await world.restart()
    await world.advance(days=10)
    assert (await world.status("r0"), world.paid_in_all, await owed(world)) == ("active", 2500, [])


@pytest.mark.parametrize("news", ["usual", "reversed", "gone"])
@pytest.mark.parametrize(
    ("ends_at", "july"), [(JULY + 2 * HOUR, 0), (JULY - HOUR, 2500)], ids=["after it", "before it"]
)
async def test_credit_pays_a_renewal_only_if_an_unseen_end_of_the_pause_came_first(
    world, news, ends_at, july
):
    tenant, path = await paused_for_july(world, "mark_uncollectible")
    credit = f"/v1/customers/{await world.customer(tenant)}/balance_transactions"
    await world.in_dashboard("POST", credit, amount=-3000, currency="usd")
    await world.advance_to(JULY - 2 * HOUR)
    async with heard(world, news, restart=True):
        world.pass_without_billing(ends_at - world.clock.now())
        world.stripe.call("POST", path, pause_collection="")
        world.pass_without_billing(4 * HOUR)
    await world.advance_to(AUGUST + DAY)
    assert await cost(world, tenant) + 3000 == 2500 + july + 2500


@EACH_BEHAVIOUR
@pytest.mark.parametrize(
    ("at", "june"), [(MID_JUNE, 1250 + 250), (JULY + 10 * DAY, 2500)], ids=["in paid June", "in free July"]
)
async def test_a_downgrade_around_a_pause_earns_credit_only_for_paid_days(world, behaviour, at, june):
    tenant, path = await paused_for_july(world, behaviour)
    await world.advance_to(at)
    await world.change_plan("r0", "basic")
    await world.advance_to(JULY + 20 * DAY)
    await world.in_dashboard("POST", path, pause_collection="")
    await world.advance_to(AUGUST + DAY)
    assert await cost(world, tenant) == about(june + 500)


@EACH_BEHAVIOUR
async def test_switching_off_in_a_month_that_was_not_collected_earns_nothing(world, behaviour):
    tenant, _ = await paused_for_july(world, behaviour)
    await switch_off_at(world, JULY + 10 * DAY)
    await world.advance(days=10)
    assert (world.paid_in_all, await owed(world), await held(world, tenant)) == (2500, [], 0)


@ANY_WEBHOOKS
async def test_a_draft_from_a_pause_is_collected_once_a_person_finalises_it(world, news):
    tenant, path = await paused_for_july(world, "keep_as_draft")
    await world.advance_to(JULY + 10 * DAY)
    (draft,) = await world.invoices(tenant, "draft")
    await act(world, news, "POST", f"/v1/invoices/{draft['id']}/finalize")
    assert (world.paid_in_all, await world.charges(tenant)) == (5000, [])
    await world.in_dashboard("POST", path, pause_collection="")
    await world.advance_to(AUGUST + DAY)
    assert (world.paid_in_all, await held(world, tenant)) == (7500, 0)


async def test_the_sweep_follows_a_draft_from_a_pause_however_old(world):
    tenant, path = await paused_for_july(world, "keep_as_draft")
    await world.advance_to(JULY + DAY)
    await world.in_dashboard("POST", path, pause_collection="")
    await world.advance_to(noon(2027, 10, 16))
    await world.switch_off("r0")  # Stripe shows the credit for 16 of October's 31 days on that draft
    assert await world.daemon.reconcile(dry_run=True) == {}
    (draft,) = await world.invoices(tenant, "draft")
    async with heard(world, "gone", restart=True):
        world.stripe.call("POST", f"/v1/invoices/{draft['id']}/finalize")
    assert await cost(world, tenant) == about(4 * 2500 + 2500 * 15 / 31)
    assert await held(world, tenant) == 0


@ANY_WEBHOOKS
async def test_a_paused_subscription_suspends_and_is_left_to_be_resumed(world, news):
    tenant = await tenant_with(world, "growth", at=JUNE)
    path = await subscription_path(world, tenant)
    await world.advance_to(MID_JUNE)
    await act(world, news, "POST", f"{path}/pause")
    assert (await world.status("r0"), (await world.tenant(tenant)).suspension_cause) == (
        "delinquent",
        "paused",
    )
    await world.resume(tenant)  # which is not theirs to do
    await world.advance_to(AUGUST)
    assert [each["status"] for each in await world.subscriptions(tenant)] == ["paused"]
    assert (await world.status("r0"), world.paid_in_all) == ("delinquent", 2500)
    await act(world, news, "POST", f"{path}/resume")
    await world.advance(days=2)
    assert (await world.status("r0"), await subscription_path(world, tenant)) == ("active", path)
    assert await cost(world, tenant) == pytest.approx(1250 + 2500, abs=8)  # an hour of lost news is 3.5 cents


@pytest.mark.parametrize(
    "how",
    [{}, {"payment_behavior": "resume_on_payment_success"}, {"billing_cycle_anchor": {"type": "unchanged"}}],
    ids=["by invoice", "by card", "on the old anchor"],
)
@pytest.mark.parametrize(
    "pause", [{}, {"bill_for": {"unused_time_from": {"type": "none"}}}], ids=["", "bare"]
)
async def test_the_days_of_a_paused_subscription_cost_nothing(world, how, pause):
    tenant = await tenant_with(world, "growth", at=JUNE, card=GOOD_CARD)
    path = await subscription_path(world, tenant)
    await world.advance_to(JUNE + 9 * DAY)
    await world.in_dashboard("POST", f"{path}/pause", **pause)
    await world.advance_to(JUNE + 16 * DAY)
    await world.in_dashboard("POST", f"{path}/resume", **how)
    assert await world.status("r0") == "active"
    await switch_off_at(world, JUNE + 22 * DAY)
    await world.advance(DAY)
    assert await cost(world, tenant) == about(1250)  # 9 days and 6


@pytest.mark.parametrize("is_resumed_later", [False, True])
async def test_a_resumption_that_lapses_forgives_nothing_and_begins_no_period(world, is_resumed_later):
    tenant = await tenant_with(world, "basic", at=JUNE, wallet=None)
    await pay_at(world, JUNE + HOUR)
    path = await subscription_path(world, tenant)
    await world.advance_to(JUNE + 3 * DAY)
    await world.change_plan("r0", "growth")
    await world.advance_to(JUNE + 15 * DAY)
    await world.in_dashboard("POST", f"{path}/pause")  # they have had $0.50 of Basic and $10 of Growth
    await world.in_dashboard("POST", f"{path}/resume")
    await world.advance_to(JUNE + 18 * DAY)
    assert (await world.status("r0"), await owed(world)) == ("delinquent", [])
    if is_resumed_later:
        await world.in_dashboard("POST", f"{path}/resume", billing_cycle_anchor={"type": "unchanged"})
    await world.advance_to(JUNE + 24 * DAY)
    await world.in_dashboard("DELETE", path)
    await world.advance(HOUR)
    assert await cost(world, tenant) == about(1050 + 500 * is_resumed_later)


async def test_a_period_without_an_invoice_is_billed_though_a_resumption_has_moved_the_anchor(world):
    tenant = await tenant_with(world, "growth", card=GOOD_CARD)
    path = await subscription_path(world, tenant)
    await world.advance_to(JUNE - 1)
    world.stripe.call("POST", f"{path}/pause")
    world.pass_without_billing(3 * DAY)  # so they are served for three days of June
    world.stripe.call("POST", f"{path}/resume", payment_behavior="resume_on_payment_success")
    await down_until(world, JUNE + 3 * DAY + HOUR)
    await switch_off_at(world, JUNE + 9 * DAY)
    await world.advance(HOUR)
    assert await cost(world, tenant) == about(2500 + 750)


async def give_terms(world, news, tenant, days):
    customer = await world.customer(tenant)
    world.stripe.call("POST", f"/v1/customers/{customer}", email="tenant@example.com")
    terms = {"collection_method": "send_invoice", "days_until_due": days}
    await act(world, news, "POST", await subscription_path(world, tenant), **terms)


@ANY_WEBHOOKS
@pytest.mark.parametrize("means", [{"wallet": "ok"}, {"card": GOOD_CARD}], ids=["wallet", "card"])
async def test_an_invoice_with_a_due_date_is_announced_at_once_and_collected_on_that_date(world, means, news):
    tenant = await tenant_with(world, "growth", at=JUNE, **means)
    await give_terms(world, news, tenant, 30)
    await stripe_acts_at(world, news, JULY)
    (dm,) = world.dms(tenant)
    assert "$25.00" in dm and "31 Jul" in dm
    await world.advance_to(JULY + 30 * DAY - HOUR)
    assert (await world.status("r0"), world.paid_in_all, world.dms(tenant)) == ("active", 2500, [dm])
    await world.advance_to(JULY + 30 * DAY + 2 * HOUR)
    assert (world.paid_in_all, await owed(world)) == (5000, [])


@ANY_WEBHOOKS
async def test_the_grace_period_of_an_invoice_with_a_due_date_starts_on_that_date(world, news):
    tenant = await paid_once(world, "growth")
    await give_terms(world, news, tenant, 10)
    await stripe_acts_at(world, news, JUNE)
    await world.advance_to(JUNE + 17 * DAY - HOUR)
    assert await world.status("r0") == "active"
    await world.advance_to(JUNE + 17 * DAY + 2 * HOUR)
    assert await world.status("r0") == "delinquent"
