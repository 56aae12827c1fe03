"""A bank debit is processing for four days, and then fails. The grace period is seven."""

import pytest

from caravel_billing.base.clock import DAY, HOUR
from tests.core.dashboard.acting import ANY_WEBHOOKS, stripe_acts_at, subscription_path, switch_off_at
from tests.core.fair_bill.openings import (
    JULY,
    JUNE,
    PAYMENT_FIRST,
    about,
    cost,
    down_until,
    held,
    owed,
    pay_at,
    tenant_with,
    void,
)
from tests.world import BAD_CARD, GOOD_CARD

EMPTY_ACCOUNT = "pm_usBankAccount_insufficientFunds"
FAILS_AT = JUNE + 4 * DAY
EITHER_INVOICE = pytest.mark.parametrize("invoice", ["first", "renewal"])


async def bounced_in_june(world, invoice, news="usual"):
    """Gives the tenant, and what they paid before June."""
    if invoice == "first":
        tenant = await tenant_with(world, "growth", at=JUNE, card=EMPTY_ACCOUNT)
    else:
        tenant = await tenant_with(world, "growth", card=GOOD_CARD)
        await world.add_card(tenant, EMPTY_ACCOUNT)
    await world.advance_to(FAILS_AT - HOUR)
    assert (await debits(world, tenant), world.dms(tenant)) == (["pending"], [])
    await stripe_acts_at(world, news, FAILS_AT)
    return tenant, world.paid_in_all


async def debits(world, tenant):
    return [each["status"] for each in await world.charges(tenant) if each["id"].startswith("py_")]


@ANY_WEBHOOKS
@EITHER_INVOICE
async def test_a_period_whose_debit_fails_is_unpaid_with_a_grace_period_from_the_failure(
    world, invoice, news
):
    tenant, _ = await bounced_in_june(world, invoice, news)
    assert (await owed(world), len(world.dms(tenant))) == ([2500], 1)
    await world.advance_to(FAILS_AT + 7 * DAY - HOUR)
    assert await world.status("r0") == "active"
    await world.advance_to(FAILS_AT + 7 * DAY + 2 * HOUR)
    assert (await world.status("r0"), await debits(world, tenant)) == ("delinquent", ["failed"])


async def test_days_given_for_downtime_do_not_shorten_the_grace_period_after_a_first_debit_fails(world):
    tenant = await tenant_with(world, "growth", at=JUNE - HOUR, card=BAD_CARD)
    await world.add_card(tenant, EMPTY_ACCOUNT)
    await world.advance_to(FAILS_AT - DAY)
    await down_until(world, FAILS_AT)
    assert "grace_given" in await world.activity_types(tenant)
    await world.advance_to(FAILS_AT + 7 * DAY - 2 * HOUR)
    assert (await world.status("r0"), await owed(world)) == ("active", [2500])
    await world.advance_to(FAILS_AT + 7 * DAY + 2 * HOUR)
    assert await world.status("r0") == "delinquent"


@EITHER_INVOICE
@pytest.mark.parametrize("means", ["link", "card"])
async def test_a_period_whose_debit_fails_is_paid_for_once(world, invoice, means):
    tenant, before = await bounced_in_june(world, invoice)
    await (pay_at(world, FAILS_AT + DAY) if means == "link" else world.add_card(tenant))
    await world.advance_to(JULY - HOUR)
    assert (await world.status("r0"), world.paid_in_all - before, await owed(world)) == ("active", 2500, [])
    await world.advance_to(JULY + DAY)
    assert (await cost(world, tenant) - before, await debits(world, tenant)) == (5000, ["failed"])


async def test_an_account_rests_though_its_invoice_was_paid_before_billing_heard_of_the_failure(world):
    tenant = await tenant_with(world, "growth", card=GOOD_CARD)
    await world.add_card(tenant, EMPTY_ACCOUNT)
    await world.advance_to(FAILS_AT - HOUR)
    world.pass_without_billing(2 * HOUR)
    (renewal,) = await world.invoices(tenant, "open")
    world.stripe.pay_hosted_invoice(renewal["id"])
    await world.advance_to(JULY + DAY)
    assert (await debits(world, tenant), await owed(world)) == (["failed"], [2500])


async def test_a_paused_subscription_is_left_alone_when_its_first_debit_fails(world):
    tenant = await tenant_with(world, "growth", at=JUNE, card=EMPTY_ACCOUNT)
    path = await subscription_path(world, tenant)
    await world.advance_to(JUNE + 3 * DAY)
    await world.in_dashboard("POST", f"{path}/pause")
    await world.advance_to(JUNE + 10 * DAY)
    assert (await world.status("r0"), (await world.subscription(tenant))["status"]) == (
        "delinquent",
        "paused",
    )
    await world.add_card(tenant)
    await world.in_dashboard("POST", f"{path}/resume")
    await world.advance(DAY)
    assert (await world.status("r0"), await owed(world)) == ("active", [])
    assert await cost(world, tenant) == about(250 + 2500)  # three days, and the month that begins now


@EITHER_INVOICE
async def test_unused_days_are_credited_once_the_failed_debit_is_made_good(world, invoice):
    tenant, _ = await bounced_in_june(world, invoice)
    await pay_at(world, FAILS_AT + DAY)
    await switch_off_at(world, JUNE + 15 * DAY)
    assert await held(world, tenant) == about(1250)


@EITHER_INVOICE
async def test_one_who_leaves_after_a_failed_debit_pays_for_the_days_served(world, invoice):
    tenant, before = await bounced_in_june(world, invoice)
    await switch_off_at(world, JUNE + 6 * DAY)
    await pay_at(world, JUNE + 7 * DAY)
    assert await cost(world, tenant) - before == about(500)


async def test_one_who_leaves_while_the_debit_is_processing_pays_for_the_days_served(world):
    tenant = await tenant_with(world, "growth", at=JUNE, card=EMPTY_ACCOUNT)
    await switch_off_at(world, JUNE + 3 * DAY)
    await pay_at(world, JUNE + 5 * DAY)
    assert await cost(world, tenant) == about(250)


@EITHER_INVOICE
async def test_an_operators_void_after_a_failed_debit_forgives_the_period(world, invoice):
    tenant, before = await bounced_in_june(world, invoice)
    await world.advance(DAY)
    await void(world, tenant)
    await world.advance_to(JULY - HOUR)
    assert (await world.status("r0"), await cost(world, tenant)) == ("active", before)
    await world.advance_to(JULY + DAY)
    assert await cost(world, tenant) - before == 2500


@PAYMENT_FIRST
@ANY_WEBHOOKS
async def test_under_payment_first_a_debit_that_fails_buys_nothing(world, news):
    tenant = await tenant_with(world, "growth", at=JUNE, card=EMPTY_ACCOUNT)
    await world.advance_to(FAILS_AT - HOUR)
    assert await world.status("r0") == "pending"
    await stripe_acts_at(world, news, FAILS_AT)
    await world.advance(days=10)
    assert "provision_relay" not in await world.activity_types("r0")
    assert (await cost(world, tenant), await debits(world, tenant)) == (0, ["failed"])


@PAYMENT_FIRST
async def test_under_payment_first_a_new_order_after_a_failed_debit_pays_from_its_own_start(world):
    tenant = await tenant_with(world, "growth", at=JUNE, card=EMPTY_ACCOUNT)
    await world.advance_to(FAILS_AT + 60)
    assert await world.status("r0") == "inactive"  # the order's 23 hours are long over
    await world.add_card(tenant)
    await world.switch_on("r0")
    assert (await world.status("r0"), world.paid_in_all) == ("active", 2500)
    await world.commands.complete_relay_sync("r0")
    await switch_off_at(world, FAILS_AT + 15 * DAY)
    assert await cost(world, tenant) == about(1250)


@PAYMENT_FIRST
async def test_under_payment_first_the_days_that_a_debit_takes_cost_nothing(world):
    tenant = await tenant_with(world, "growth", at=JUNE, card="pm_usBankAccount_success")
    await world.advance_to(JUNE + 4 * DAY + 30)
    assert (await world.status("r0"), world.paid_in_all) == ("active", 2500)
    await world.commands.complete_relay_sync("r0")
    await switch_off_at(world, JUNE + 19 * DAY)
    assert await cost(world, tenant) == about(1250)


async def test_a_debit_that_succeeds_is_an_ordinary_payment(world):
    tenant = await tenant_with(world, "growth", at=JUNE, card="pm_usBankAccount_success")
    await world.advance_to(JULY + 5 * DAY)
    assert (await world.status("r0"), world.paid_in_all, world.dms(tenant)) == ("active", 5000, [])
