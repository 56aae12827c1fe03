"""The installation's tax, at 24%. Basic is $5 and Growth $25; June has 30 days.

On top, $5 bears $1.20 and $25 bears $6. Included, $5 holds $0.97 (5 * 24/124) and $25 holds $4.84.
"""

from decimal import Decimal

import pytest

from caravel_billing.base.clock import DAY, HOUR, MINUTE
from caravel_billing.core.invoices.tax import InvoiceTax, exemption_for, taxes_of
from caravel_billing.core.selling import intervals
from caravel_billing.core.usage.estimate import estimate
from caravel_billing.operations import tax_exemptions, usage_actions
from caravel_billing.operations.audit import audit
from caravel_billing.store.document_records import Document
from caravel_billing.store.records import Invoice
from tests.core.dashboard.acting import MID_JUNE, alerts, stripe_acts_at, subscription_path, switch_off_at
from tests.core.dashboard.test_debits import EMPTY_ACCOUNT, FAILS_AT, bounced_in_june
from tests.core.fair_bill.openings import (
    AUGUST,
    JULY,
    JUNE,
    MAY,
    about,
    cost,
    held,
    owed,
    pay_at,
    plans,
    tenant_with,
    totals,
    two_more,
)
from tests.core.usage import terms as usage
from tests.operations.report.test_report import csv_rows, report
from tests.world import GOOD_CARD

pytestmark = pytest.mark.config({"invoicing.tax_name": "VAT", "invoicing.tax_percent": 24})
INCLUDED = pytest.mark.config({"invoicing.tax_included": True})
UNTAXED = pytest.mark.config({"invoicing.tax_percent": 0})
EVERY_MODE = usage.every_mode
IN_ADVANCE = pytest.mark.parametrize(
    "mode", ["subscription", pytest.param("advance", marks=pytest.mark.config({"billing.mode": "advance"}))]
)
WITH_USAGE = pytest.mark.config(usage.terms(usage.HOURLY, usage.CALLS))
FIRST_OF_JUNE, FIRST_OF_JULY = JUNE - 12 * HOUR, JULY - 12 * HOUR


def on_top_and_included(names, on_top, included):
    return pytest.mark.parametrize(names, [on_top, pytest.param(*included, marks=INCLUDED)])


async def invoices(world):
    return sorted(await world.stored(Invoice), key=lambda each: each.created_at)


async def taxes(world):
    """Each invoice's percentages, with the tax at each."""
    return [{tax.percent: tax.amount for tax in taxes_of(each)} for each in await invoices(world)]


async def after_first_invoice(world):
    """For a tenant who began in June."""
    await world.advance_to((JUNE if world.config.mode.bills_in_advance else JULY) + HOUR)


async def reported_tax(world, *months):
    found = sum([(await report(world, month)).totals.tax for month in months])
    rows = [row for month in months for row in await csv_rows(world, month)]
    assert sum(Decimal(row["tax"]) for row in rows) * 100 == found
    return found


async def change_rate(world, percent):
    await world.restart({"invoicing.tax_percent": percent})
    await world.settle()


async def exempt(world, tenant):
    await world.db.write(tax_exemptions.exempt, tenant, "Reverse charge", admin="test")
    await world.settle()


@EVERY_MODE
@on_top_and_included(("total", "tax", "taxable"), (620, 120, 500), (500, 97, 403))
async def test_a_plan_is_invoiced_and_paid_with_its_tax(world, mode, total, tax, taxable):
    tenant = await tenant_with(world, "basic", at=JUNE)
    await after_first_invoice(world)
    (invoice,) = await invoices(world)
    assert taxes_of(invoice) == [InvoiceTax("VAT", "24", total == 500, tax, taxable)]
    assert (invoice.amount_due, invoice.tax, world.paid_in_all) == (total, tax, total)
    assert await reported_tax(world, FIRST_OF_JUNE, *([FIRST_OF_JULY] if mode == "arrears" else [])) == tax
    assert (await world.db.read(estimate, world.config, tenant)).next_invoice.total == total
    assert await audit(world.services) == []


async def test_stripe_has_one_rate_of_ours_and_shows_the_same_total(world):
    for _ in range(3):
        tenant = await world.add_tenant(card=GOOD_CARD)
        await world.add_relay(tenant)
        assert await totals(world, tenant) == [620]
    (rate,) = world.stripe_list("/v1/tax_rates")
    assert (rate["display_name"], rate["percentage"], rate["inclusive"]) == ("VAT", 24, False)


@EVERY_MODE
@on_top_and_included(("paid", "tax"), (272, 72), (200, 58))
async def test_a_coupon_comes_off_before_tax_and_cash_only_pays(world, mode, paid, tax):
    """$5 less a $2 coupon is $3, and $1 of the total is paid from the balance."""
    await world.advance_to(JUNE - MINUTE)
    tenant = await world.add_tenant(wallet="ok")
    await world.coupon(tenant, 200)
    await world.gift(tenant, 100)
    await world.add_relay(tenant)
    await after_first_invoice(world)
    assert (world.paid_in_all, await taxes(world), await held(world, tenant)) == (paid, [{"24": tax}], 0)


@IN_ADVANCE
async def test_a_balance_pays_the_tax_too_and_unused_time_returns_to_it(world, mode):
    tenant = await world.add_tenant()
    await world.gift(tenant, 6200)
    await world.advance_to(MAY - 1)
    await world.commands.create_relay(tenant=tenant, subdomain="r0", plan="growth", id="r0")
    await world.advance_to(JUNE + HOUR)
    assert (await owed(world), await held(world, tenant)) == ([], 0)
    await switch_off_at(world, MID_JUNE)
    assert await held(world, tenant) == 1550


@EVERY_MODE
async def test_a_coupon_that_covers_every_line_leaves_no_tax(world, mode):
    await tenant_with(world, "basic", "growth", at=JUNE, coupon=(3000,))
    await after_first_invoice(world)
    assert (world.paid_in_all, await owed(world), await taxes(world)) == (0, [], [{"24": 0}])


@IN_ADVANCE
@on_top_and_included(("credit", "tax"), (1550, 300), (1250, 242))
async def test_unused_time_returns_the_tax_that_it_bore_though_the_rate_has_changed(world, mode, credit, tax):
    tenant = await tenant_with(world, "growth", at=JUNE)
    await change_rate(world, 10)
    await switch_off_at(world, MID_JUNE)
    assert (await held(world, tenant), await reported_tax(world, FIRST_OF_JUNE)) == (credit, tax)


@IN_ADVANCE
async def test_a_coupon_that_paid_an_issued_invoice_gets_back_the_tax_too(world, mode):
    tenant = await tenant_with(world, "growth", at=JUNE, sats=0)
    await world.coupon(tenant, 3100)
    await switch_off_at(world, MID_JUNE)
    funds = await world.funds(tenant)
    assert (funds.coupons, funds.total, await reported_tax(world, FIRST_OF_JUNE)) == (1550, 1550, 300)


async def test_a_coupon_gets_back_a_tax_that_was_added_in_stripe_too(world):
    """June is $25 and $2.50 of tax, of which the coupon pays $22. Half of each comes back."""
    tenant = await tenant_with(world, "growth", sats=0)
    await world.gift(tenant, 3100)
    theirs = world.stripe.call("POST", "/v1/tax_rates", display_name="GST", percentage=10, inclusive=False)
    await world.in_dashboard("POST", await subscription_path(world, tenant), default_tax_rates=[theirs["id"]])
    await world.advance_to(JUNE + DAY)
    await world.coupon(tenant, 2200)
    await world.gift(tenant, 550)
    await switch_off_at(world, MID_JUNE)
    funds = await world.funds(tenant)
    assert (funds.coupons, funds.total) == (1100, 1375)


@IN_ADVANCE
@pytest.mark.parametrize(
    ("new", "paid", "by_rate"),
    [
        (24, 620 + 1240 + 3100, {"24": 120 + 240 + 600}),
        (10, 620 + 1240 + 2750, {"24": 120 + 240, "10": 250}),
        (0, 620 + 1240 + 2500, {"24": 120 + 240}),
        pytest.param(10, 500 + 1000 + 2750, {"10": 250}, marks=UNTAXED),
    ],
)
@pytest.mark.parametrize("order", ["rate first", "upgrade first"])
async def test_an_upgrade_bears_its_periods_rate_and_the_renewal_the_new_one(
    world, mode, new, paid, by_rate, order
):
    """Half a month of Growth in place of Basic is $10."""
    tenant = await tenant_with(world, "basic", at=JUNE)
    if order == "rate first":
        await change_rate(world, new)
    await world.advance_to(MID_JUNE)
    await world.change_plan("r0", "growth")
    await change_rate(world, new)
    await world.advance_to(JULY + DAY)
    found = await taxes(world)
    assert {rate: sum(each.get(rate, 0) for each in found) for each in found for rate in each} == by_rate
    assert (world.paid_in_all, await held(world, tenant)) == (paid, 0)
    await world.advance_to(AUGUST + DAY)
    assert world.paid_in_all - paid == 2500 + 25 * new


@IN_ADVANCE
@UNTAXED
async def test_a_downgrade_returns_no_tax_that_was_never_paid(world, mode):
    tenant = await tenant_with(world, "growth", at=JUNE)
    await change_rate(world, 24)
    await world.advance_to(MID_JUNE)
    await world.change_plan("r0", "basic")
    await world.advance_to(JULY + DAY)
    assert (await cost(world, tenant), await taxes(world)) == (1500 + 620, [{}, {"24": 120}])


@IN_ADVANCE
async def test_an_increase_that_is_invoiced_at_once_bears_its_periods_rate(world, mode):
    """$48.39 bears $11.61."""
    tenant = await tenant_with(world, "basic")
    await change_rate(world, 10)
    await two_more(world, tenant)
    assert (world.paid_in_all, await taxes(world)) == (620 + 6000, [{"24": 120}, {"24": 1161}])
    await world.advance_to(JUNE + DAY)
    assert await cost(world, tenant) == 620 + 6000 + 6050


@IN_ADVANCE
@pytest.mark.parametrize(
    ("new", "june", "july"), [(24, 3100, 3100), (10, 3100, 2750), pytest.param(10, 2500, 2750, marks=UNTAXED)]
)
async def test_a_restored_tenant_pays_the_tax_on_their_days_in_hand_once(world, mode, new, june, july):
    tenant = await tenant_with(world, "growth", wallet="ok", sats=june * 10)
    await world.advance_to(JUNE + 8 * DAY)
    assert await world.status("r0") == "delinquent"
    await change_rate(world, new)
    await pay_at(world, JUNE + 10 * DAY)
    await world.advance_to(JUNE + 34 * DAY)
    assert (world.paid_in_all, sum(await owed(world)) - await held(world, tenant)) == (2 * june, about(july))
    assert await reported_tax(world, FIRST_OF_JUNE, FIRST_OF_JULY) <= june - 2500


@IN_ADVANCE
@on_top_and_included(("june", "tax"), (620, 120), (500, 97))
async def test_an_exemption_begins_and_ends_with_a_period(world, mode, june, tax):
    tenant = await tenant_with(world, "basic", at=JUNE)
    await exempt(world, tenant)
    await world.advance_to(JULY + DAY)
    exempted = await world.tenant(tenant)
    assert [exemption_for(each, exempted) for each in await invoices(world)] == [None, "Reverse charge"]
    await world.db.write(tax_exemptions.end_exemption, tenant, admin="test")
    await world.advance_to(AUGUST + DAY)
    assert (world.paid_in_all, await taxes(world)) == (june + 500 + june, [{"24": tax}, {}, {"24": tax}])


@EVERY_MODE
async def test_an_exempt_tenant_pays_no_tax(world, mode):
    await world.advance_to(JUNE - MINUTE)
    tenant = await world.add_tenant(wallet="ok")
    await exempt(world, tenant)
    await world.add_relay(tenant)
    await after_first_invoice(world)
    assert (world.paid_in_all, await taxes(world)) == (500, [{}])


@EVERY_MODE
@WITH_USAGE
@on_top_and_included(("spent", "tax"), (1240, 240), (1000, 194))
@pytest.mark.parametrize("balance", [0, 300, 1000, 5000])
async def test_usage_bears_tax_once_whether_or_not_the_balance_prepaid_it(world, mode, spent, tax, balance):
    """A tebibyte is $10 for April."""
    tenant, relay = await usage.metered(world)
    if balance:
        await world.gift(tenant, balance)
    await world.report(relay, "storage_bytes", 1024 * usage.GIB)
    await world.advance_to(usage.MAY + 13 * HOUR)
    assert await taxes(world) == [{"24": tax}]
    assert world.paid_in_all + balance - await held(world, tenant) == about(spent)
    assert (await owed(world), await reported_tax(world, usage.MAY)) == ([], tax)
    (printed,) = await world.stored(Document)
    assert (printed.total, printed.tax) == (about(spent), tax)  # what was prepaid is a payment of it
    await usage.check_books(world, tenant)


@EVERY_MODE
@WITH_USAGE
async def test_usage_that_is_too_little_to_ask_for_is_taxed_later(world, mode):
    """20 GiB are $0.20 a month, and the least statement is $0.50."""
    _, relay = await usage.metered(world)
    await world.report(relay, "storage_bytes", 20 * usage.GIB)
    await world.advance_to(usage.MAY + DAY)
    assert await invoices(world) == []
    await world.report(relay, "calls", 1000)
    await world.report(relay, "storage_bytes", 0)
    await world.advance_to(usage.JUNE + DAY)
    (invoice,) = await invoices(world)
    assert (invoice.tax, world.paid_in_all) == (29, about(149))


@EVERY_MODE
@WITH_USAGE
async def test_withdrawn_usage_returns_its_tax(world, mode):
    tenant, relay = await usage.metered(world)
    await world.report(relay, "calls", 5000, id="wrong")
    assert (await world.db.read(estimate, world.config, tenant)).unbilled == 620
    await world.advance_to(usage.MAY + DAY)
    await change_rate(world, 10)
    await world.db.write(usage_actions.withdraw, world.config, "wrong", admin="test")
    assert (world.paid_in_all, await held(world, tenant), await reported_tax(world, usage.MAY)) == (
        620,
        620,
        0,
    )


@pytest.mark.parametrize("invoice", ["first", "renewal"])
async def test_a_bounced_invoice_is_made_again_with_its_tax(world, invoice):
    _, before = await bounced_in_june(world, invoice)
    await pay_at(world, FAILS_AT + DAY)
    assert (world.paid_in_all - before, (await taxes(world))[-1]) == (3100, {"24": 600})


async def test_a_bounced_invoice_with_two_rates_is_made_again_for_the_same_total(world):
    """Half of June on Growth in place of Basic is $12.40 at the old rate, and July $27.50 at the new."""
    tenant = await tenant_with(world, "basic", at=JUNE, card=GOOD_CARD)
    await world.add_card(tenant, EMPTY_ACCOUNT)
    await world.advance_to(MID_JUNE)
    await world.change_plan("r0", "growth")
    await change_rate(world, 10)
    await world.advance_to(JULY + 4 * DAY - HOUR)
    renewal = (await world.invoices(tenant))[-1]
    world.pass_without_billing(2 * HOUR)
    world.stripe.call("POST", f"/v1/invoices/{renewal['id']}/void")  # seen with the failure, as Stripe's is
    await world.advance(HOUR)
    assert (await totals(world, tenant), await owed(world)) == ([620, 3990, 3990], [3990])


@pytest.mark.parametrize("beside_ours", [False, True])
async def test_a_rate_that_was_added_in_stripe_takes_the_place_of_ours(world, beside_ours):
    tenant = await tenant_with(world, "basic", card=GOOD_CARD)
    ours = [each["id"] for each in world.stripe_list("/v1/tax_rates") if beside_ours]
    theirs = world.stripe.call("POST", "/v1/tax_rates", display_name="GST", percentage=10, inclusive=False)
    path = await subscription_path(world, tenant)
    await world.in_dashboard("POST", path, default_tax_rates=[*ours, theirs["id"]])
    await change_rate(world, 25)
    await world.advance_to(JUNE + DAY)
    assert await totals(world, tenant) == [620, 550]
    await world.switch_off("r0")
    await world.switch_on("r0")
    assert taxes_of((await invoices(world))[-1]) == [InvoiceTax("GST", "10", False, 50, 500)]


async def test_a_period_is_corrected_at_its_rate_though_that_was_archived(world):
    tenant = await tenant_with(world, "basic")
    (rate,) = world.stripe_list("/v1/tax_rates")
    await change_rate(world, 10)
    await world.in_dashboard("POST", f"/v1/tax_rates/{rate['id']}", active=False)
    await world.advance_to(MAY + DAY)
    await world.change_plan("r0", "growth")
    await switch_off_at(world, MAY + 16 * DAY)
    # One day of Basic and 15 of Growth, of 31, are $12.26.
    assert (await cost(world, tenant), await world.failing_work()) == (about(1520), {})


async def test_a_new_rate_reaches_a_renewal_whose_webhook_is_lost(world):
    tenant = await tenant_with(world, "basic")
    await change_rate(world, 10)
    await stripe_acts_at(world, "gone", JUNE)
    assert await totals(world, tenant) == [620, 550]


async def test_a_key_that_may_not_make_tax_rates_collects_and_the_admins_are_told_once(world):
    world.stripe.revoke("tax_rate_read")
    tenant = await tenant_with(world, "basic")
    await world.add_relay(await world.add_tenant())
    (alert,) = alerts(world)
    assert "VAT of 24%" in alert and "Tax Rates" in alert
    await world.advance_to(JUNE + DAY)
    world.stripe.grant("tax_rate_write")
    await world.advance_to(JULY + DAY)
    assert (await totals(world, tenant), await world.failing_work()) == ([500, 500, 620], {})


@pytest.mark.parametrize("percent", [24, pytest.param(0, marks=UNTAXED)])
async def test_an_ordinary_renewal_asks_stripe_nothing_about_tax(world, percent):
    await tenant_with(world, "basic")
    await world.advance_to(JUNE - 1)
    before = len(world.stripe.requests)
    await world.advance_to(JUNE + 30 * MINUTE)
    assert (world.paid_in_all, len(world.stripe.requests) - before <= 8) == (1000 + 10 * percent, True)
    asked = [index for index, each in enumerate(world.stripe.requests) if "tax_rates" in each[1]]
    assert max(asked) < before if percent else asked == []


@IN_ADVANCE
@pytest.mark.config(plans(trial="14d", yearly_amount=5000))
async def test_messages_name_what_will_be_taken(world, mode):
    tenant = await world.add_tenant(wallet="ok")
    await world.add_relay(tenant)
    await world.advance(days=15)
    assert "it costs $6.20 a month, which is 6,200 sats" in world.dms(tenant)[-1]
    await world.restart(plans(basic=1000, yearly_amount=5000))
    await world.advance(HOUR)
    assert "from $6.20 to $12.40" in world.dms(tenant)[-1]
    await world.db.write(intervals.choose, world.config, tenant, "year")
    await world.advance(days=355)
    assert "$62.00" in world.dms(tenant)[-1]
