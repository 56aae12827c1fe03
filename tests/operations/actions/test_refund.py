"""An admin's refund. Growth is $25, and June has 30 days."""

import pytest

from caravel_billing.base.clock import DAY, HOUR, month_start
from caravel_billing.base.errors import InvalidInput, Refused, Unavailable
from caravel_billing.operations.actions.action import Actor
from caravel_billing.operations.actions.refund import Refund, refundable
from caravel_billing.operations.report import cash_book
from caravel_billing.store.document_records import Document
from caravel_billing.store.records import Invoice, Subscription
from caravel_billing.store.transaction import Tx
from caravel_billing.work.queue import mark_tenant_due
from tests.core.dashboard.acting import MID_JUNE, alerts, paid_june_by_card, switch_off_at
from tests.core.fair_bill.openings import (
    IN_ARREARS,
    JULY,
    JUNE,
    about,
    held,
    owed,
    platform_switches,
    restored_in_june,
    tenant_with,
)
from tests.operations.actions.money import WITH_OR_WITHOUT_STRIPE, do, logged, says, the_audit_holds  # noqa: F401
from tests.world import BAD_CARD, GOOD_CARD

REFUNDING = ("POST", "/v1/refunds")


async def first_invoice(world):
    return min(await world.stored(Invoice), key=lambda each: each.created_at)


async def refund(world, amount, to, key=None):
    await do(world, Refund((await first_invoice(world)).id, amount, to, "An outage"), key)


async def most(world):
    return await world.db.read(refundable, world.config, await first_invoice(world))


async def notes(world):
    found = [each for each in await world.stored(Document) if each.series == "credit_note"]
    return [each.total for each in sorted(found, key=lambda each: each.position)]


def on_card(world):
    return [each["amount"] for each in world.stripe_list("/v1/refunds")]


async def money_out(world, at=JUNE):
    entries = await world.db.read(lambda tx: list(cash_book.entries(tx, month_start(at))))
    return [each.amount for each in entries if each.method == "refund"]


@pytest.mark.both_engines
@pytest.mark.parametrize(
    ("to", "card", "balance", "reported"),
    [("card", [1250], 0, [-1250]), ("balance", [], 1250, []), ("outside", [], 0, [-1250])],
)
async def test_who_was_refunded_half_and_leaves_at_half_time_gets_no_more(world, to, card, balance, reported):
    tenant, _ = await paid_june_by_card(world)
    for _ in range(2):
        await refund(world, 1250, to, key="once")
    await switch_off_at(world, MID_JUNE)
    await world.restart()  # its sweep reads Stripe's refunds again
    await world.advance(DAY)
    assert (on_card(world), await held(world, tenant), await money_out(world)) == (card, balance, reported)
    assert (await notes(world), await logged(world)) == ([-1250], ["refund"])
    assert sum("refunded $12.50" in text for text in world.dms(tenant)) == 1
    assert await most(world) == {"balance": 1250, "card": 1250, "outside": 1250}


@WITH_OR_WITHOUT_STRIPE
async def test_what_lightning_paid_goes_back_outside_and_is_not_billed_again(world, mode):
    tenant = await tenant_with(world, "growth", at=JUNE)
    assert await most(world) == {"balance": 2500, "outside": 2500}
    with pytest.raises(Refused, match="No card paid it"):
        await refund(world, 100, "card")
    await refund(world, 2500, "outside")
    await world.advance_to(JULY + HOUR)
    assert (world.paid_in_all, await owed(world), await held(world, tenant)) == (5000, [], 0)
    assert (await most(world), await notes(world), await money_out(world)) == ({}, [-2500], [-2500])


@IN_ARREARS
async def test_in_arrears_a_refund_to_the_balance_pays_towards_the_next_invoice(world):
    await tenant_with(world, "growth", at=JUNE)
    await world.advance_to(JULY + HOUR)
    await refund(world, 1000, "balance")
    await world.advance(days=31)
    assert (world.paid_in_all, await notes(world)) == (2500 + 1500, [-1000])


@WITH_OR_WITHOUT_STRIPE
async def test_a_refund_takes_the_place_of_credit_that_they_still_hold(world, mode):
    tenant = await tenant_with(world, "growth", at=JUNE)
    await switch_off_at(world, MID_JUNE)
    await world.coupon(tenant, 2000)  # which must not pay for the credit that is taken back
    action = Refund((await first_invoice(world)).id, 2500, "outside", "Unhappy")
    told = await says(world, action)
    assert "it is 25,000 sats. This pays out $12.50 that they hold for unused time" in told
    assert "their balance will be $20.00" in told
    await do(world, action)
    funds = await world.funds(tenant)
    assert (funds.total, funds.coupons, await owed(world), sum(await notes(world))) == (2000, 2000, [], -2500)


@WITH_OR_WITHOUT_STRIPE
async def test_credit_that_they_have_spent_stays_theirs_and_lowers_what_can_be_refunded(world, mode):
    tenant = await tenant_with(world, "growth", at=JUNE)
    await switch_off_at(world, MID_JUNE)
    await world.switch_on("r0")  # $12.50 of credit, and $12.50 more
    assert await most(world) == {"balance": 1250, "outside": 1250}
    await refund(world, 1000, "outside")
    assert await most(world) == {"balance": 250, "outside": 250}
    await refund(world, 250, "outside")
    await world.advance_to(MID_JUNE + 31 * DAY)
    assert (await most(world), await held(world, tenant), world.paid_in_all) == ({}, 0, 2500 + 1250 + 2500)


@WITH_OR_WITHOUT_STRIPE
async def test_spent_credit_stays_theirs_though_the_refunded_invoice_also_billed_an_earlier_month(
    world, mode
):
    tenant = await tenant_with(world, "basic")
    await world.advance_to(JUNE - 31 * DAY // 2)
    await world.change_plan("r0", "growth")  # so June's invoice is $10 for May, and $25
    await switch_off_at(world, MID_JUNE)
    await world.switch_on("r0")  # $12.50 of credit, and $12.50 more
    (june,) = [each for each in await world.stored(Invoice) if each.reason == "renewal"]
    await do(world, Refund(june.id, june.amount_due - 1250, "outside", "Sorry"))
    await world.advance(HOUR)
    assert (june.amount_due, await held(world, tenant), await owed(world)) == (about(3500), about(0), [])


@WITH_OR_WITHOUT_STRIPE
async def test_refunds_and_credit_together_never_pass_what_an_invoice_for_two_months_paid(world, mode):
    tenant = await tenant_with(world, "basic")
    await world.advance_to(JUNE - 31 * DAY // 2)
    await world.change_plan("r0", "growth")  # so June's invoice is $10 for May, and $25
    await switch_off_at(world, JUNE + 3 * DAY)
    await world.switch_on("r0")  # this spends $22.50 of credit
    (june,) = [each for each in await world.stored(Invoice) if each.reason == "renewal"]
    await do(world, Refund(june.id, june.amount_due - 2250, "outside", "Sorry"))
    await world.gift(tenant, 2000)
    more = Refund(june.id, 1000, "outside", "Sorry again")  # all $35 is refunded or credited by now
    assert "pays out $10.00" in await says(world, more)
    await do(world, more)
    await world.advance(HOUR)
    assert await held(world, tenant) == about(1000)


@WITH_OR_WITHOUT_STRIPE
async def test_what_a_coupon_paid_never_becomes_money(world, mode):
    tenant = await tenant_with(world, "growth", at=JUNE, coupon=(1000,))
    with pytest.raises(InvalidInput, match=r"At most \$15\.00"):
        await refund(world, 1501, "balance")
    await refund(world, 1500, "balance")
    await switch_off_at(world, JUNE + 6 * DAY)  # worth $5, of the $10 that is left
    funds = await world.funds(tenant)
    assert (funds.total - funds.coupons, funds.coupons) == (about(1500), about(500))


async def test_a_card_takes_back_only_its_own_part(world):
    await world.advance_to(JUNE - 20)
    tenant = await world.add_tenant(card=GOOD_CARD)
    await world.deposit(tenant, 1000)
    await world.add_relay(tenant, "growth")
    assert await most(world) == {"balance": 2500, "card": 1500, "outside": 2500}


@pytest.mark.config({"invoicing.tax_percent": 20})
@WITH_OR_WITHOUT_STRIPE
@pytest.mark.parametrize("to", ["balance", "outside"])
async def test_a_refund_gives_back_its_share_of_the_tax(world, mode, to):
    tenant = await tenant_with(world, "growth", at=JUNE)
    assert (await most(world))[to] == 3000
    await refund(world, 1500, to)
    await switch_off_at(world, MID_JUNE)
    (note,) = [each for each in await world.stored(Document) if each.series == "credit_note"]
    entries = await world.db.read(lambda tx: list(cash_book.entries(tx, month_start(JUNE))))
    assert (note.total, note.tax, sum(each.tax for each in entries)) == (-1500, -250, 250)
    assert await held(world, tenant) == (1500 if to == "balance" else 0)


async def test_what_went_back_in_the_dashboard_counts_though_no_event_has_come(world):
    _, charge = await paid_june_by_card(world)
    await refund(world, 300, "outside")
    world.drop_webhooks = True
    world.stripe.call("POST", "/v1/refunds", charge=charge, amount=1000)
    invoice = (await first_invoice(world)).id
    world.stripe.call("POST", "/v1/credit_notes", invoice=invoice, amount=500, credit_amount=500)
    with pytest.raises(InvalidInput, match=r"At most \$7\.00"):
        await refund(world, 701, "balance")
    await refund(world, 700, "card")
    assert (on_card(world), sum(await notes(world)), await most(world)) == ([1000, 700], -2500, {})


async def test_a_chargeback_takes_back_a_refund_to_the_balance_until_it_is_won(world):
    tenant, charge = await paid_june_by_card(world)
    await refund(world, 2500, "balance")
    await world.add_card(tenant, BAD_CARD)
    dispute = world.stripe.dispute(charge)["id"]
    await world.advance(60)
    assert (await held(world, tenant), await most(world)) == (0, {})
    await platform_switches(world, "r0", on=False)
    evidence = {"uncategorized_text": "winning_evidence"}
    await world.in_dashboard("POST", f"/v1/disputes/{dispute}", evidence=evidence)
    await world.advance(days=1)
    assert (await held(world, tenant), await notes(world)) == (2500, [-2500])


async def test_a_chargeback_takes_back_credit_that_a_refund_left_though_a_renewal_had_spent_it(world):
    tenant = await tenant_with(world, "growth", "growth", card=GOOD_CARD)
    (may,) = await world.charges(tenant)
    await world.advance_to(JUNE - 31 * DAY // 2)
    await world.switch_off("r1")  # so June's invoice is $25, less $12.50 for May
    await world.advance_to(MID_JUNE)
    await refund(world, 1000, "outside")
    world.stripe.dispute(may["id"])
    await world.advance(HOUR)  # they have paid $12.50 for June, and were served half of it
    assert (await held(world, tenant), await owed(world)) == (about(0), [])


@pytest.mark.parametrize("lost", ["before", "after"])
async def test_a_refund_whose_request_or_answer_is_lost_is_made_once_days_later(world, lost):
    await paid_june_by_card(world)

    def cut(*request):
        if request == REFUNDING:
            raise world.stripe_line.cut()

    setattr(world.stripe_line, lost, cut)
    action = Refund((await first_invoice(world)).id, 1000, "card", "An outage")
    with pytest.raises(Unavailable, match="the daemon will finish it"):
        await action.perform(world.services, world.daemon.worker, Actor("admin"))
    with pytest.raises(Refused, match="waits for Stripe's answer"):
        await says(world, action)
    setattr(world.stripe_line, lost, lambda *_: None)
    world.pass_without_billing(2 * DAY)  # Stripe has forgotten the key
    await world.restart()
    await world.advance(HOUR)
    assert (on_card(world), await notes(world), await logged(world)) == ([1000], [-1000], ["refund"])


@pytest.mark.parametrize("permission", ["charge_write", "charge_read"])
async def test_a_key_that_may_not_refund_says_so_and_the_same_request_works_once_it_may(world, permission):
    await paid_june_by_card(world)
    world.stripe.revoke(permission)
    with pytest.raises(Refused, match='permission to write "Charges and Refunds"'):
        await refund(world, 1000, "card", key="once")
    await world.advance(60)
    assert (on_card(world), await notes(world), (await most(world))["card"]) == ([], [], 2500)
    world.stripe.grant("charge_write")
    await refund(world, 1000, "card", key="once")
    assert on_card(world) == [1000]


async def test_a_refund_that_fails_at_the_bank_is_kept_again_and_the_admins_hear(world):
    await paid_june_by_card(world, "pm_card_refundFail")
    await refund(world, 1000, "card")
    await world.advance(2 * HOUR)
    assert (await notes(world), (await most(world))["outside"]) == ([-1000, 1000], 2500)
    assert ["did not reach the card" in each for each in alerts(world)] == [True]


async def test_an_unpaid_invoice_and_bad_input_are_refused(world):
    await tenant_with(world, "growth", at=JUNE, card=BAD_CARD)
    invoice = (await first_invoice(world)).id
    for action, error in [
        (Refund(invoice, 100, "balance", "Why"), "only a paid one"),
        (Refund(invoice, 0, "balance", "Why"), "above zero"),
        (Refund(invoice, 100, "balance", " "), "Give a reason"),
    ]:
        with pytest.raises((Refused, InvalidInput), match=error):
            await do(world, action)
    assert await logged(world) == []


async def credited_twice(world):
    """A late request doubles the $12.50 for half of June, and the invoice that is returned takes it back."""
    tenant = await tenant_with(world, "growth", at=JUNE)
    await switch_off_at(world, MID_JUNE)
    path = f"/v1/customers/{(await world.tenant(tenant)).stripe_customer_id}/balance_transactions"
    (change,) = world.stripe_list(path)
    again = {key: change[key] for key in ("amount", "currency", "metadata")}
    await world.in_dashboard("POST", path, **again)
    subscription_id = (await first_invoice(world)).subscription_id
    await world.db.write(Tx.change, Subscription, subscription_id, comparison_due=True)
    await world.db.write(mark_tenant_due, tenant)
    await world.advance(HOUR)
    (correction,) = [each for each in await world.stored(Invoice) if each.reason == "adjustment"]
    assert (correction.status, correction.credit_used, await held(world, tenant)) == ("paid", 1250, 1250)
    return tenant, correction


async def test_a_refund_of_a_correction_also_takes_the_place_of_its_periods_credit(world):
    tenant, correction = await credited_twice(world)
    action = Refund(correction.id, 1250, "outside", "Sorry")
    assert "pays out $12.50" in await says(world, action)
    await do(world, action)
    assert (await held(world, tenant), await owed(world)) == (0, [])


async def test_spent_credit_also_lowers_what_can_be_refunded_of_a_correction(world):
    _, correction = await credited_twice(world)
    await world.switch_on("r0")
    assert await world.db.read(refundable, world.config, correction) == {}


@pytest.mark.config({"invoicing.tax_name": "VAT", "invoicing.tax_percent": 20})
async def test_a_refund_bears_its_own_periods_tax_though_the_invoice_credits_an_earlier_one(world):
    tenant = await tenant_with(world, "growth", "growth")
    await world.advance_to(JUNE - 31 * DAY // 2)
    await world.switch_off("r1")  # so June's invoice is $25 less $12.50, and $2.50 of tax
    await world.advance_to(JUNE + DAY)
    (june,) = [each for each in await world.stored(Invoice) if each.reason == "renewal"]
    await do(world, Refund(june.id, 1500, "outside", "Sorry"))
    await switch_off_at(world, JUNE + 6 * DAY)  # worth $5, of the $12.50 that is kept
    assert await held(world, tenant) == about(750 + 150)


async def test_a_refund_is_shared_by_what_an_invoice_charged_for_though_it_credits_an_earlier_period(world):
    tenant = await tenant_with(world, "growth", "growth")
    await world.advance_to(JUNE - 31 * DAY // 2)
    await world.switch_off("r1")
    customer = (await world.tenant(tenant)).stripe_customer_id
    await world.in_dashboard("POST", "/v1/invoiceitems", customer=customer, amount=2500, currency="usd")
    await world.advance_to(JUNE + DAY)  # $25 for June and $25 for that item, less $12.50 for May
    (june,) = [each for each in await world.stored(Invoice) if each.reason == "renewal"]
    await do(world, Refund(june.id, 1500, "outside", "Sorry"))
    await switch_off_at(world, JUNE + 6 * DAY)  # worth $5, of the $17.50 that is kept
    assert (june.amount_due, await held(world, tenant)) == (about(3750), about(1250))


async def test_a_refund_of_resumed_days_stands_though_their_month_was_partly_refunded_too(world):
    tenant = await restored_in_june(world, "growth")  # with $19.17 set aside for 23 days
    (june,) = [each for each in await world.stored(Invoice) if each.reason == "renewal"]
    await do(world, Refund(june.id, 500, "outside", "Sorry"))
    await switch_off_at(world, JUNE + 16 * DAY)  # 6 of those days cost $5
    await world.advance(HOUR)
    days = max(await world.stored(Invoice), key=lambda each: each.created_at)
    assert await held(world, tenant) == about(1917 - 500 - 500)
    await do(world, Refund(days.id, 200, "outside", "Sorry again"))
    await world.advance(HOUR)
    assert await held(world, tenant) == about(1917 - 500 - 500)
