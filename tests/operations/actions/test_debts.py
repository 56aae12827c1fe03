"""Forgiving, correcting a balance and lifting a dispute's suspension. Growth is $25; June has 30 days."""

import pytest

from caravel_billing.base.clock import DAY, HOUR
from caravel_billing.base.errors import InvalidInput, Refused, Unavailable
from caravel_billing.core.collection.quotes import manual_quote
from caravel_billing.core.selling import intervals
from caravel_billing.core.tenants.imported_relays import import_relay
from caravel_billing.operations.actions.debts import CorrectBalance, Forgive, LiftDispute
from caravel_billing.operations.actions.grace import Grace
from caravel_billing.operations.invoice_actions import InvoiceActions
from caravel_billing.store.records import Invoice, Relay
from tests.core.dashboard.acting import MID_JUNE, paid_june_by_card, switch_off_at
from tests.core.fair_bill.openings import (
    AUGUST,
    IN_ARREARS,
    JULY,
    JUNE,
    MAY,
    PAYMENT_FIRST,
    about,
    assert_next_invoice,
    down_until,
    held,
    owed,
    pay_at,
    plans,
    tenant_with,
    totals,
    unpaid,
)
from tests.operations.actions.money import WITH_OR_WITHOUT_STRIPE, do, logged, says, the_audit_holds  # noqa: F401
from tests.stories import cancel_in_portal
from tests.world import GOOD_CARD


async def owing_june(world, days):
    """Paid May from the link. They are suspended after 7 days of June."""
    tenant = await tenant_with(world, "growth", wallet=None)
    await pay_at(world, MAY + HOUR)
    await world.advance_to(JUNE + days * DAY)
    return tenant


@pytest.mark.both_engines
@WITH_OR_WITHOUT_STRIPE
@pytest.mark.parametrize(("days", "date", "due_at"), [(3, "1 July", JULY), (10, "4 July", JULY + 3 * DAY)])
async def test_a_forgiven_renewal_leaves_them_the_rest_of_its_period_free(world, mode, days, date, due_at):
    tenant = await owing_june(world, days)
    action = Forgive(tenant, "A bad month")
    assert f"before {date} 2027" in await says(world, action)
    for _ in range(2):
        await do(world, action, key="once")
    assert (await world.status("r0"), await logged(world)) == ("active", ["forgive"])
    assert sum("cancelled $25.00" in text and date in text for text in world.dms(tenant)) == 1
    if mode == "advance" and days == 3:  # its next invoice is sent five days before it is due
        await world.advance_to(due_at + HOUR)
        assert [(each.due_at, each.amount_due) for each in await unpaid(world)] == [(due_at, 2500)]
    else:
        await assert_next_invoice(world, tenant, due_at, 2500)


@WITH_OR_WITHOUT_STRIPE
@pytest.mark.parametrize(("hours", "due_at"), [(5, JULY), (30, JULY + 7 * HOUR), (120, JULY + 97 * HOUR)])
async def test_a_first_invoice_is_forgiven_before_or_after_its_23_hours(world, mode, hours, due_at):
    tenant = await tenant_with(world, "growth", at=JUNE, wallet=None)
    await world.advance_to(JUNE + hours * HOUR)
    await do(world, Forgive(tenant, "A friend"))
    await assert_next_invoice(world, tenant, due_at, 2500)


@pytest.mark.parametrize("lost", ["before", "after"], ids=["request", "answer"])
async def test_forgiving_buys_its_days_though_a_new_subscription_was_on_its_way(world, lost):
    tenant = await tenant_with(world, "growth", at=JUNE, wallet=None)
    await world.advance_to(JUNE + 3 * DAY)

    def lose(method, path):
        if (method, path) == ("POST", "/v1/subscriptions") or has_begun:
            has_begun.append(path)
            raise world.stripe_line.cut()

    has_begun = []
    setattr(world.stripe_line, lost, lose)
    await world.resume(tenant)
    with pytest.raises(Unavailable, match="That is recorded"):
        await do(world, Forgive(tenant, "A friend"))
    setattr(world.stripe_line, lost, lambda method, path: None)
    await world.advance(HOUR)
    await assert_next_invoice(world, tenant, JUNE + 33 * DAY - 23 * HOUR, 2500)


@PAYMENT_FIRST
async def test_the_first_invoice_that_lapsed_is_forgiven_and_not_those_that_it_replaced_at_once(world):
    tenant = await tenant_with(world, "free", at=JUNE, wallet=None)
    await world.change_plan("r0", "basic")
    await world.advance_to(JUNE + 2 * DAY)
    for name in ("g0", "g1", "g2"):
        await world.commands.create_relay(tenant=tenant, subdomain=name, plan="growth", id=name)
    await world.commands.resume(tenant)
    await down_until(world, JUNE + 4 * DAY)  # the orders expire one by one, each with its invoice
    assert sorted(await totals(world, tenant)) == [500, 500, 3000, 5500, 8000]
    await world.advance(2 * DAY)
    assert "Forgives $5.00" in await says(world, Forgive(tenant, "A friend"))


@WITH_OR_WITHOUT_STRIPE
async def test_forgiven_days_earn_no_credit_and_leave_no_bill(world, mode):
    tenant = await owing_june(world, 10)
    await do(world, Forgive(tenant, "A bad month"))
    await switch_off_at(world, JUNE + 20 * DAY)
    await world.advance(DAY)
    assert (await owed(world), await held(world, tenant)) == ([], 0)


@WITH_OR_WITHOUT_STRIPE
async def test_a_relay_that_is_added_in_forgiven_days_is_billed(world, mode):
    tenant = await owing_june(world, 10)
    await do(world, Forgive(tenant, "A bad month"))
    await world.advance_to(JUNE + 18 * DAY)
    await world.add_relay(tenant, "basic")  # for 15 days of 30
    await assert_next_invoice(world, tenant, JULY + 3 * DAY, 2500 + 500 + 250)


@IN_ARREARS
async def test_in_arrears_the_next_window_bills_only_its_own_served_days(world):
    tenant = await tenant_with(world, "growth", at=JUNE, wallet=None)
    await world.advance_to(JULY + 10 * DAY)
    assert "before 1 August 2027" in await says(world, Forgive(tenant, "Why"))
    await do(world, Forgive(tenant, "Why"))
    await world.advance_to(AUGUST + HOUR)
    assert await owed(world) == [pytest.approx(2500 * 28 / 31, abs=7)]  # hours are rounded up


async def test_while_stripe_will_not_void_it_they_are_served_and_not_charged(world):
    tenant = await owing_june(world, 3)

    def cut(_method, path):
        if path.endswith("/void"):
            raise world.stripe_line.cut()

    world.stripe_line.before = cut
    with pytest.raises(Unavailable, match="That is recorded"):
        await do(world, Forgive(tenant, "Why"))
    await world.add_card(tenant, GOOD_CARD)
    await world.advance(days=5)
    world.stripe_line.before = lambda *_: None
    await world.advance(days=1)
    statuses = [each["status"] for each in await world.invoices(tenant)]
    assert (statuses, await world.paid_by_card(tenant), await world.status("r0")) == (
        ["paid", "void"],
        0,
        "active",
    )


@WITH_OR_WITHOUT_STRIPE
async def test_sats_that_come_for_a_forgiven_invoice_go_to_the_balance(world, mode):
    tenant = await owing_june(world, 3)
    quote = await manual_quote(world.services, (await unpaid(world))[0].id)
    await do(world, Forgive(tenant, "Why"))
    world.lightning.pay_from_outside(quote.bolt11)
    await world.advance(HOUR)
    assert await held(world, tenant) == 2500


async def test_an_invoice_that_has_just_been_paid_is_not_forgiven(world):
    tenant = await owing_june(world, 3)
    world.stripe.pay_hosted_invoice((await unpaid(world))[0].id)
    with pytest.raises(Refused, match="nothing to forgive"):
        await do(world, Forgive(tenant, "Why"))


async def test_who_has_cancelled_is_forgiven_but_not_subscribed_again(world):
    tenant = await owing_june(world, 3)
    await cancel_in_portal(world, tenant)
    assert "until they resume" in await says(world, Forgive(tenant, "Why"))
    await do(world, Forgive(tenant, "Why"))
    assert (await owed(world), await world.subscription(tenant)) == ([], None)


@WITH_OR_WITHOUT_STRIPE
async def test_a_correction_goes_either_way_and_makes_no_debt(world, mode):
    tenant = await tenant_with(world, "growth", at=JUNE)
    await switch_off_at(world, MID_JUNE)  # $12.50, which with Stripe is held there
    assert "from $12.50 to $15.50" in await says(world, CorrectBalance(tenant, 300, "A slip"))
    for _ in range(2):
        await do(world, CorrectBalance(tenant, 300, "A slip"), key="once")
    await do(world, CorrectBalance(tenant, -1000, "Sent back by hand"))
    with pytest.raises(InvalidInput, match=r"they hold \$5\.50"):
        await do(world, CorrectBalance(tenant, -551, "Too much"))
    assert "by -$10.00. Reason: Sent back by hand" in world.dms(tenant)[-1]
    await world.switch_on("r0")
    assert (world.paid_in_all, await logged(world)) == (about(2500 + 1950), ["correct_balance"] * 2)


async def test_lifting_a_dispute_serves_them_again_and_leaves_that_card_alone(world):
    tenant, charge = await paid_june_by_card(world)
    with pytest.raises(Refused, match="not suspended for a dispute"):
        await do(world, LiftDispute(tenant, "Why"))
    world.stripe.dispute(charge)
    await world.advance(days=2)
    await do(world, LiftDispute(tenant, "It was their bank's mistake"))
    assert (await world.status("r0"), await owed(world), await world.paid_by_card(tenant)) == (
        "active",
        [2500],
        2500,
    )
    assert (await logged(world), len(await world.stored(Invoice))) == (["lift_dispute"], 2)


@WITH_OR_WITHOUT_STRIPE
async def test_a_debt_that_is_forgiven_during_grace_is_not_billed_with_the_next_renewal(world, mode):
    tenant = await owing_june(world, 10)
    await do(world, Grace(tenant, JUNE + 20 * DAY))
    await world.advance(days=2)
    assert "before 4 July 2027" in await says(world, Forgive(tenant, "Why"))
    await do(world, Forgive(tenant, "Why"))
    await assert_next_invoice(world, tenant, JULY + 3 * DAY, 2500)


@WITH_OR_WITHOUT_STRIPE
async def test_voiding_a_month_clears_the_days_of_grace_within_it_and_leaves_no_credit(world, mode):
    tenant = await owing_june(world, 10)
    await do(world, Grace(tenant, JUNE + 16 * DAY))
    await world.advance_to(JUNE + 20 * DAY)
    (june,) = (each for each in await world.stored(Invoice) if each.reason == "renewal")
    await InvoiceActions(world.services, world.daemon.worker, "operator").void(june.id)
    await world.advance(HOUR)
    assert (await owed(world), await held(world, tenant)) == ([2500], 0)  # which begins a new month


@WITH_OR_WITHOUT_STRIPE
async def test_forgiving_a_month_and_the_days_of_grace_within_it_gives_no_credit(world, mode):
    tenant = await owing_june(world, 10)
    await do(world, Grace(tenant, JUNE + 16 * DAY))
    await world.advance_to(JUNE + 20 * DAY)
    assert await owed(world) == [2500, about(500)]
    await do(world, Forgive(tenant, "A bad month"))
    await world.advance(HOUR)
    assert (await world.status("r0"), await owed(world), await held(world, tenant)) == ("active", [], 0)


@WITH_OR_WITHOUT_STRIPE
@pytest.mark.config(plans(yearly_amount=5000))
@pytest.mark.parametrize(("lapsed", "chosen", "price"), [("month", "year", 5000), ("year", "month", 500)])
async def test_a_forgiven_first_invoice_leaves_no_days_in_another_interval(
    world, mode, lapsed, chosen, price
):
    tenant = await tenant_with(world, at=JUNE, wallet=None)
    await world.db.write(intervals.choose, world.config, tenant, lapsed)
    await world.add_relay(tenant, "basic")
    await world.advance(days=3)
    await world.db.write(intervals.choose, world.config, tenant, chosen)
    await world.advance(HOUR)
    assert "the next is due now" in await says(world, Forgive(tenant, "A friend"))
    await do(world, Forgive(tenant, "A friend"))
    await world.advance(HOUR)
    assert [(each.reason, each.amount_due) for each in await unpaid(world)] == [("first", price)]


@WITH_OR_WITHOUT_STRIPE
async def test_a_forgiven_first_invoice_leaves_its_days_to_a_tenant_with_an_imported_relay(world, mode):
    tenant = await tenant_with(world, "growth", at=JUNE, wallet=None)
    relay = Relay("old", tenant, "old", "basic", JUNE, paid_until=JUNE + 5 * HOUR)
    await world.db.write(import_relay, world.config, relay)
    await world.advance_to(JUNE + 3 * DAY)  # the invoice for both had run for 18 hours at the suspension
    await do(world, Forgive(tenant, "A friend"))
    await assert_next_invoice(world, tenant, JUNE + 33 * DAY - 18 * HOUR, 3000)
