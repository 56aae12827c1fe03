"""Stories in which several things happen to one bill, with every amount worked out by hand."""

import pytest

from caravel_billing.base.clock import DAY, HOUR, MINUTE
from caravel_billing.operations.audit import audit
from tests import stories
from tests.core.fair_bill.openings import (
    AUGUST,
    EITHER_MODE,
    IN_ARREARS,
    JULY,
    JUNE,
    MAY,
    PAYMENT_FIRST,
    about,
    assert_next_invoice,
    cost,
    down_until,
    held,
    noon,
    owed,
    paid_once,
    pay_at,
    plans,
    restored_in_june,
    suspended_in_june,
    tenant_with,
    totals,
    two_fewer,
    two_more,
    unpaid,
    void,
)
from tests.world import BAD_CARD, GOOD_CARD

pytestmark = pytest.mark.config({"addons": [{"id": "search", "amount": 900}]})


@pytest.fixture(autouse=True)
async def the_audit_holds(world):
    yield
    await world.advance(HOUR)
    assert (await audit(world.services), await world.failing_work()) == ([], {})


# Prices


@pytest.mark.parametrize("price", [300, 1000])
async def test_a_price_changed_while_suspended_waits_for_the_days_that_were_left(world, price):
    tenant = await suspended_in_june(world, "basic")
    await world.restart(plans(basic=price))
    await pay_at(world, JUNE + 10 * DAY)
    await assert_next_invoice(world, tenant, JUNE + 33 * DAY, price)


async def test_a_rise_with_its_notice_served_does_not_reach_the_days_that_were_left(world):
    tenant = await suspended_in_june(world, "basic")
    await world.restart(plans(basic=1000))
    await pay_at(world, JUNE + 20 * DAY)
    await assert_next_invoice(world, tenant, JUNE + 43 * DAY, 1000)


async def test_a_rise_needs_its_week_of_notice_after_restoring_too(world):
    tenant = await restored_in_june(world, "basic")
    await world.advance_to(JUNE + 30 * DAY)
    await world.restart(plans(basic=1000))
    await assert_next_invoice(world, tenant, JUNE + 33 * DAY, 500)
    await pay_at(world, JUNE + 34 * DAY)
    await assert_next_invoice(world, tenant, JUNE + 64 * DAY, 1000)


@EITHER_MODE
@pytest.mark.parametrize(
    ("first", "second", "in_june"), [(700, 900, 700), (900, 700, 700), (900, 500, 500), (900, 300, 300)]
)
async def test_each_of_two_price_changes_has_its_own_notice(world, mode, first, second, in_june):
    tenant = await tenant_with(world, "basic")
    for day, price in ((10, first), (27, second)):
        await world.advance_to(MAY + day * DAY)
        await world.restart(plans(basic=price))
    await world.advance_to((AUGUST if mode == "arrears" else JULY) + HOUR)
    assert await cost(world, tenant) == 500 + in_june + second


@pytest.mark.parametrize(("day", "expected"), [(10, [500, 800, 800]), (27, [500, 500, 800])])
async def test_a_free_plan_that_gets_a_price_is_a_rise_like_any_other(world, day, expected):
    tenant = await tenant_with(world, "basic", "free")
    await world.advance_to(MAY + day * DAY)
    await world.restart(plans(free=300))
    await world.advance_to(JULY + HOUR)
    assert (await totals(world, tenant), await held(world, tenant)) == (expected, 0)


async def test_a_tenant_with_only_a_free_relay_has_a_week_before_it_costs(world):
    tenant = await tenant_with(world, "free")
    await world.advance_to(MAY + 10 * DAY)
    await world.restart(plans(free=300))
    await world.advance_to(MAY + 17 * DAY - HOUR)
    assert (await world.status("r0"), await cost(world, tenant)) == ("active", 0)
    await world.advance_to(JUNE + HOUR)
    assert (await world.status("r0"), await cost(world, tenant)) == ("active", 300)


@pytest.mark.parametrize(("wanted", "expected"), [(["basic"], 500), (["basic", "growth"], 3000 + 2 * 2500)])
async def test_a_plan_that_becomes_free_costs_nothing_from_the_next_renewal(world, wanted, expected):
    tenant = await tenant_with(world, *wanted)
    await world.advance_to(MAY + 10 * DAY)
    await world.restart(plans(basic=0))
    await world.advance_to(JULY + HOUR)
    assert (await world.status("r0"), await cost(world, tenant)) == ("active", about(expected))


async def test_an_addons_rise_needs_a_week_of_notice(world):
    tenant = await tenant_with(world, "basic", "search")
    await world.advance_to(MAY + 25 * DAY)
    await world.restart({"addons": [{"id": "search", "amount": 1500}]})
    await world.advance_to(JULY + HOUR)
    assert await cost(world, tenant) == 1400 + 1400 + 2000


def own_price(world, amount):
    product = world.stripe.call("POST", "/v1/products", name="Basic")["id"]
    monthly = {"currency": "usd", "recurring": {"interval": "month"}}
    return world.stripe.call("POST", "/v1/prices", product=product, unit_amount=amount, **monthly)["id"]


@pytest.mark.parametrize("price", [500, 1000])
async def test_a_changed_stripe_price_alters_nothing_before_its_renewal(world, price):
    await world.restart(plans(stripe_price_id=own_price(world, 500)))
    tenant = await tenant_with(world, "basic")
    await world.advance_to(MAY + 25 * DAY)
    await world.restart(plans(basic=price, stripe_price_id=own_price(world, price)))
    await world.advance_to(MAY + 26 * DAY)
    await world.add_relay(tenant, "basic")
    await world.advance_to(JULY + HOUR)
    assert await totals(world, tenant) == [500, about(1000 + 500 * 5 / 31), 2 * price]


async def test_a_plan_that_is_left_and_taken_again_keeps_its_price_for_the_period(world):
    tenant = await tenant_with(world, "basic", "growth")
    await world.advance_to(MAY + 5 * DAY)
    await world.switch_off("r1")
    await world.restart(plans(growth=3100))
    await world.advance_to(MAY + 15 * DAY)
    await world.switch_on("r1")
    await world.advance_to(JUNE + HOUR)
    assert await cost(world, tenant) == about(500 + 2500 * 21 / 31 + 3600)


async def test_a_plan_first_taken_after_a_rise_costs_the_new_price_at_once(world):
    tenant = await tenant_with(world, "basic")
    await world.advance_to(MAY + 26 * DAY)
    await world.restart(plans(growth=3100))
    await world.advance_to(MAY + 27 * DAY)
    await world.change_plan("r0", "growth")
    await world.advance_to(JUNE + HOUR)
    assert await cost(world, tenant) == about(500 * 27 / 31 + 400 + 3100)


# Voids


async def test_a_void_during_suspension_begins_a_new_month_and_bills_no_old_day(world):
    tenant = await suspended_in_june(world, "basic")
    await void(world, tenant)
    assert await owed(world) == [500]
    await pay_at(world, world.clock.now())
    await assert_next_invoice(world, tenant, JULY + 8 * DAY, 500)


async def test_a_void_does_not_forgive_what_is_added_later(world):
    tenant = await paid_once(world, "basic")
    await world.advance_to(JUNE + DAY)
    await void(world, tenant)
    await world.advance_to(JUNE + 10 * DAY)
    await world.add_relay(tenant, "growth")
    await assert_next_invoice(world, tenant, JULY, 3000 + 2500 * 20 / 30)


async def test_a_void_forgives_last_months_upgrade_that_was_on_the_invoice(world):
    tenant = await paid_once(world, "basic")
    await world.advance_to(MAY + 10 * DAY)
    await world.add_relay(tenant, "growth")
    await world.advance_to(JUNE + DAY)
    await void(world, tenant)
    await assert_next_invoice(world, tenant, JULY, 3000)


async def test_a_void_returns_the_gift_and_the_coupon_that_were_on_the_invoice(world):
    tenant = await paid_once(world, "growth")
    await world.gift(tenant, 200)
    await world.coupon(tenant, 700, periods=3)
    await world.advance_to(JUNE + DAY)
    assert await owed(world) == [1600]
    await void(world, tenant)
    await assert_next_invoice(world, tenant, JULY, 1600)


async def test_leaving_in_a_month_that_was_voided_neither_costs_nor_earns(world):
    tenant = await paid_once(world, "growth", "search")
    await world.advance_to(JUNE + DAY)
    await void(world, tenant)
    await world.advance_to(JUNE + 10 * DAY)
    await world.choose_addon(tenant, "search", wanted=False)
    await world.advance(DAY)
    await world.switch_off("r0")
    await world.advance_to(JULY + HOUR)
    assert (world.paid_in_all, await owed(world), await held(world, tenant)) == (3400, [], 0)


async def test_a_voided_invoice_that_took_back_unpaid_credit_is_not_made_again(world):
    tenant = await paid_once(world, "growth", "growth")
    await world.advance_to(JUNE + DAY)
    await void(world, tenant)
    await world.advance_to(JUNE + 15 * DAY)
    await world.switch_off("r1")
    await down_until(world, JULY + DAY)  # Stripe takes $12.50 off July, for half of a June that was not paid
    july, correction = await unpaid(world)
    assert (july.amount_due, correction.amount_due) == (about(1250), about(1250))
    await world.in_dashboard("POST", f"/v1/invoices/{correction.id}/void")
    await pay_at(world, JULY + 2 * DAY)
    await assert_next_invoice(world, tenant, AUGUST, 2500)


async def test_nor_is_it_made_again_where_a_part_of_the_period_was_paid(world):
    tenant = await paid_once(world, "growth")
    await pay_at(world, JUNE + DAY)
    await two_more(world, tenant, JUNE + 3 * DAY)
    await void(world, tenant)
    await two_fewer(world, JUNE + 21 * DAY)
    await world.advance(HOUR)
    await down_until(world, JULY + DAY)  # Stripe takes $15 off July, for 9 days of two that were not paid
    july, correction = await unpaid(world)
    assert (july.amount_due, correction.amount_due) == (about(1000), about(1500))
    await world.in_dashboard("POST", f"/v1/invoices/{correction.id}/void")
    await pay_at(world, JULY + 2 * DAY)
    await assert_next_invoice(world, tenant, AUGUST, 2500)


@pytest.mark.config({"billing.grace": "90d"})
async def test_credit_that_reaches_stripe_late_is_not_also_put_on_a_renewal(world):
    tenant = await paid_once(world, "growth", "growth")
    await world.advance_to(JUNE + 15 * DAY)
    await world.switch_off("r1")
    await world.advance_to(AUGUST - 90)
    june, _july = await unpaid(world)
    arrive = stories.held_up(world, "/balance_transactions")
    await world.pay_from_link(june.id)  # which earns the $12.50 for half of June
    await world.advance_to(AUGUST + 5 * MINUTE)
    await arrive()
    await world.advance(HOUR)
    assert (await owed(world), await held(world, tenant)) == ([2500, 2500], about(1250))


async def test_a_line_that_reaches_a_renewal_late_is_not_also_invoiced_by_itself(world):
    tenant = await restored_in_june(world, "growth")
    await world.advance_to(JULY + 2 * DAY)
    await world.coupon(tenant, 500)
    arrive = stories.held_up(
        world, "/invoiceitems", 2
    )  # the line for the 23 days that were left, and the coupon's
    await world.advance_to(JULY + 3 * DAY + 10 * MINUTE)
    await arrive()
    await world.advance(HOUR)
    assert (await owed(world), await held(world, tenant)) == ([about(2000)], 0)


async def test_a_correction_whose_line_gets_no_answer_makes_no_empty_invoices(world):
    tenant = await tenant_with(world, "basic", at=JUNE)
    await world.add_relay(tenant, "growth")
    await world.advance_to(JUNE + 15 * DAY)
    arrive = stories.held_up(world, "/invoiceitems")
    await world.in_dashboard("DELETE", f"/v1/subscriptions/{(await world.subscription(tenant))['id']}")
    await world.advance(10)
    await arrive()
    await world.advance(HOUR)
    assert await totals(world, tenant) == [500, about(250 + 1250 - 500)]


# Large increases


async def test_a_second_increase_gets_its_own_invoice_though_the_answer_to_the_first_was_lost(world):
    tenant = await paid_once(world, "growth")

    def lose_answer(method, path):
        if (method, path) == ("POST", "/v1/invoices"):
            raise world.stripe_line.cut()

    world.stripe_line.after = lose_answer
    await two_more(world, tenant)
    world.stripe_line.after = lambda method, path: None
    await world.advance_to(MAY + DAY + 12 * HOUR - 1)
    for name in ("g2", "g3"):
        await world.commands.create_relay(tenant=tenant, subdomain=name, plan="growth", id=name)
    await world.advance(HOUR)
    assert await owed(world) == [about(5000 * 30 / 31), about(5000 * 29.5 / 31)]


async def test_a_large_increase_that_is_paid_and_later_undone_costs_its_days(world):
    tenant = await tenant_with(world, "basic")
    await two_more(world, tenant)
    assert world.paid_in_all == about(500 + 4839)
    await two_fewer(world, MAY + 11 * DAY)
    await world.advance_to(JUNE + HOUR)
    assert await cost(world, tenant) == about(1000 + 5000 * 10 / 31)


@pytest.mark.parametrize(("undone", "in_june"), [(False, 5500), (True, 500)])
async def test_a_large_increase_that_is_voided_by_hand_is_neither_billed_nor_credited(world, undone, in_june):
    tenant = await paid_once(world, "basic")
    await two_more(world, tenant)
    await void(world, tenant)
    if undone:
        await two_fewer(world, MAY + 11 * DAY)
    await assert_next_invoice(world, tenant, JUNE, in_june)


async def test_paying_a_large_increase_late_restores_all_for_the_time_that_was_left(world):
    tenant = await paid_once(world, "basic")
    await two_more(world, tenant)
    await world.advance_to(MAY + 3 * DAY)
    assert (await world.status("g0"), await owed(world)) == ("delinquent", [about(4839)])
    await pay_at(world, MAY + 5 * DAY)
    assert await world.status("g0") == "active"
    await assert_next_invoice(world, tenant, JUNE + 3 * DAY + HOUR, 5500)  # suspended for 73 hours


@pytest.mark.config({"billing.max_unbilled": 100})
async def test_a_large_increase_that_is_open_at_the_renewal_is_billed_once(world):
    tenant = await paid_once(world, "basic")
    await two_more(world, tenant, JUNE - 20 * HOUR)
    await world.advance_to(JUNE + HOUR)
    assert await owed(world) == [about(5000 * 20 / 744), 5500]
    await pay_at(world, JUNE + HOUR)
    await assert_next_invoice(world, tenant, JULY, 5500)


@pytest.mark.parametrize("means", ["gift", "deposit", "coupon"])
async def test_a_large_increase_is_paid_from_the_balance(world, means):
    tenant = await paid_once(world, "basic")
    await getattr(world, means)(tenant, 6000)
    await two_more(world, tenant)
    await assert_next_invoice(world, tenant, JUNE, 5500 - (6000 - 4839))


async def test_a_gift_on_an_increase_that_is_withdrawn_comes_back(world):
    tenant = await paid_once(world, "basic")
    await world.gift(tenant, 300)
    await two_more(world, tenant)
    await two_fewer(world, MAY + DAY + 10 * HOUR)
    await world.advance(60)
    await assert_next_invoice(world, tenant, JUNE, 500 + 5000 * 10 / 744 - 300)


# Endings


@pytest.mark.parametrize("upgrades", [True, False])
async def test_a_change_before_a_scheduled_cancellation_is_settled_when_it_happens(world, upgrades):
    before, after = ("basic", "growth") if upgrades else ("growth", "basic")
    tenant = await tenant_with(world, before)
    path = f"/v1/subscriptions/{(await world.subscription(tenant))['id']}"
    await world.in_dashboard("POST", path, cancel_at_period_end=True)
    await world.advance_to(MAY + 10 * DAY)
    await world.change_plan("r0", after)
    await world.advance_to(JULY + HOUR)
    worth = (500 * 10 + 2500 * 21) / 31 if upgrades else (2500 * 10 + 500 * 21) / 31
    assert (await world.status("r0"), await cost(world, tenant)) == ("delinquent", about(worth))


@pytest.mark.parametrize(
    ("day", "worth"), [(3, (500 * 3 + 2500 * 2) / 31), (21, (500 * 21 + 2500 * 20) / 31)]
)
async def test_a_period_costs_its_worth_though_the_customer_is_deleted(world, day, worth):
    tenant = await tenant_with(world, "basic")
    await world.advance_to(MAY + DAY)
    await world.add_relay(tenant, "growth")
    await world.advance_to(MAY + day * DAY)
    await world.in_dashboard("DELETE", f"/v1/customers/{await world.customer(tenant)}")
    await world.advance_to(JUNE + HOUR)
    assert await cost(world, tenant) == about(worth)


async def test_the_days_left_after_restoring_outlive_the_customer(world):
    tenant = await restored_in_june(world, "growth")
    await world.advance_to(JUNE + 18 * DAY)
    await world.in_dashboard("DELETE", f"/v1/customers/{await world.customer(tenant)}")
    await world.advance_to(AUGUST)
    assert (await owed(world), await held(world, tenant)) == ([], about(1250))


async def test_leaving_returns_a_coupon_its_share_and_the_tenant_theirs(world):
    tenant = await tenant_with(world, "growth", coupon=(1000, 1))
    await world.advance_to(MAY + 10 * DAY)
    await world.switch_off("r0")
    assert (world.paid_in_all, await held(world, tenant)) == (1500, about(2500 * 21 / 31))
    await world.advance_to(JUNE + HOUR)
    assert await held(world, tenant) == about(1500 * 21 / 31)


# Lost webhooks, and no daemon


async def test_lost_webhooks_change_no_amount(world):
    tenant = await tenant_with(world, "basic", "search")
    await world.advance_to(MAY + 29 * DAY)
    world.drop_webhooks = True
    await world.change_plan("r0", "growth")
    await world.advance_to(JUNE + 2 * DAY)
    await stories.cancel_in_portal(world, tenant)
    await world.advance(3 * HOUR)
    assert await cost(world, tenant) == about(1400 + 2000 * 2 / 31 + 3400 * 2 / 30)


@pytest.mark.parametrize("means", [{}, {"card": GOOD_CARD}], ids=["wallet", "card"])
@pytest.mark.parametrize(("back", "months"), [(JUNE, 1), (JULY, 2)], ids=["one", "two"])
async def test_renewals_that_the_daemon_missed_are_each_paid_once(world, means, back, months):
    tenant = await tenant_with(world, "basic", **means)
    await world.advance_to(MAY + 10 * DAY)
    await world.change_plan("r0", "growth")
    await down_until(world, back + 2 * DAY)
    assert (await world.status("r0"), await owed(world)) == ("active", [])
    assert await cost(world, tenant) == about(500 + 2000 * 21 / 31 + months * 2500)


@pytest.mark.parametrize("price", [300, 1000])
@pytest.mark.parametrize("back", [JUNE, JULY], ids=["one", "two"])
async def test_a_new_price_applies_from_its_renewal_though_the_daemon_missed_it(world, price, back):
    tenant = await tenant_with(world, "basic", card=GOOD_CARD)
    await world.advance_to(MAY + 10 * DAY)
    await world.restart(plans(basic=price))
    await world.advance(DAY)
    await down_until(world, back + 2 * DAY)
    await world.advance_to(AUGUST + HOUR)
    assert await cost(world, tenant) == about(500 + 3 * price)


async def test_a_rise_that_a_renewal_missed_is_invoiced_at_once_if_it_passes_the_limit(world):
    """June renews at 4 * $25 and is worth 4 * $50. The limit is then $75."""
    tenant = await tenant_with(world, *["growth"] * 4, card=GOOD_CARD)
    await world.restart(plans(growth=5000))
    await world.advance_to(JUNE - DAY)
    await down_until(world, JUNE + HOUR)
    assert await totals(world, tenant) == [10_000, 10_000, 10_000]
    await world.advance_to(JULY + DAY)
    assert await cost(world, tenant) == 10_000 + 2 * 20_000


async def test_a_relay_switched_off_just_before_an_outage_is_not_paid_for_during_it(world):
    tenant = await tenant_with(world, "basic", "growth", card=GOOD_CARD)
    await world.advance_to(MAY + 10 * DAY)
    await world.commands.deactivate_relay("r1")
    await down_until(world, JUNE + 5 * DAY)
    await world.advance_to(JULY + HOUR)
    assert await cost(world, tenant) == about(1500 + 2500 * 10 / 31)


async def test_a_correction_that_misses_its_renewal_is_credited_only_once_that_is_paid(world):
    def cut(method, path):
        is_for_the_draft = method == "POST" and path.endswith(("/invoiceitems", "/finalize"))
        if is_for_the_draft and world.clock.now() < JUNE + 10 * MINUTE:
            raise world.stripe_line.cut()

    tenant = await paid_once(world, "basic")
    await world.gift(tenant, 100)
    await world.advance_to(MAY + DAY)
    await world.change_plan("r0", "growth")
    await world.advance_to(MAY + 11 * DAY)
    await world.commands.update_relay("r0", plan="basic")  # Stripe hears of it only in June
    world.stripe_line.before = cut
    await down_until(world, JUNE + MINUTE)
    assert (await owed(world), await held(world, tenant)) == ([about(2000 * 30 / 31 + 2500 - 100)], 0)
    await pay_at(world, JUNE + DAY)
    assert await held(world, tenant) == about(2000 * 20 / 31)


# Other ways to sell, and short months


@PAYMENT_FIRST
async def test_the_hours_that_an_order_waited_for_its_payment_cost_nothing(world):
    tenant = await tenant_with(world, "growth", card=BAD_CARD)
    await pay_at(world, MAY + 20 * HOUR)
    await world.commands.complete_relay_sync("r0")
    await world.advance_to(JUNE + HOUR)
    assert await cost(world, tenant) == about(5000 - 2500 * 20 / 744)


@PAYMENT_FIRST
async def test_an_order_that_lapses_returns_the_deposit_that_was_put_towards_it(world):
    tenant = await tenant_with(world, card=BAD_CARD)
    await world.deposit(tenant, 1000)
    relay = await world.add_relay(tenant, "growth")
    await world.advance(days=2)
    assert (await world.status(relay), await owed(world), await held(world, tenant)) == ("inactive", [], 1000)


@EITHER_MODE
async def test_a_month_from_31_january_is_priced_by_its_29_days(world, mode):
    tenant = await tenant_with(world, "basic", at=noon(2028, 1, 31))
    await world.advance_to(noon(2028, 2, 10) - 1)
    await world.change_plan("r0", "growth")
    await world.advance_to(noon(2028, 3, 31) + (HOUR if mode == "arrears" else -HOUR))
    assert await cost(world, tenant) == about((500 * 10 + 2500 * 19) / 29 + 2500)


@IN_ARREARS
async def test_in_arrears_suspended_days_cost_nothing_for_relays_or_addons(world):
    await tenant_with(world, "basic", "search", wallet="ok", sats=0)
    await pay_at(world, JUNE + 17 * DAY)
    await world.advance_to(JULY + HOUR)
    assert (world.paid_in_all, await owed(world)) == (1400, [about(1400 * 20 / 30)])


@IN_ARREARS
async def test_in_arrears_windows_that_the_daemon_missed_spend_a_coupon_and_a_gift_once(world):
    tenant = await tenant_with(world, "growth", coupon=(1000, 3))
    await world.gift(tenant, 300)
    await down_until(world, JULY + 2 * DAY)
    assert (world.paid_in_all, await owed(world), await held(world, tenant)) == (3700, [], 0)


@IN_ARREARS
async def test_in_arrears_a_coupon_for_one_period_pays_that_periods_invoice(world):
    await tenant_with(world, "basic", coupon=(2000, 1))
    await world.advance_to(JULY + HOUR)
    assert world.paid_in_all == 500
