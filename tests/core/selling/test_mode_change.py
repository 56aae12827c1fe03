"""Changing mode. Growth is $25 a month; May has 31 days, so ten of them are worth $8.06."""

from itertools import permutations

import pytest

from caravel_billing.base.clock import DAY, HOUR
from caravel_billing.base.errors import ConfigError, Unavailable
from caravel_billing.core.selling import intervals
from caravel_billing.core.tenants.relay_reports import RelayReport, report_relay
from caravel_billing.operations import mode_change
from caravel_billing.operations.actions.action import Actor
from caravel_billing.operations.actions.refund import Refund
from caravel_billing.operations.audit import audit
from caravel_billing.store.records import Invoice, Subscription
from caravel_billing.store.transaction import Tx
from tests.core.fair_bill.openings import (
    JUNE,
    MAY,
    about,
    cost,
    has_search,
    held,
    owed,
    pay_at,
    plans,
    suspended_in_june,
    tenant_with,
)
from tests.world import GOOD_CARD

MODES = ("subscription", "advance", "arrears")
LEFT = MAY + 10 * DAY - 60
TEN_DAYS = 806


@pytest.fixture(autouse=True)
async def sound_books(world):
    yield
    assert (await audit(world.services), await world.failing_work()) == ([], {})


async def start(world, mode, **more):
    await world.restart({"billing.mode": mode, **more})
    await world.advance(2)


async def leave(world, at=LEFT):
    await world.advance_to(at)
    await world.db.write(mode_change.leave, world.config, admin="test")
    await world.advance(2 * HOUR)


async def live(world):
    return list((await world.db.read(mode_change.status, world.config)).live)


@pytest.mark.parametrize(("old", "new"), list(permutations(MODES, 2)))
async def test_no_time_is_billed_twice_and_no_credit_is_dropped(world, old, new):
    await start(world, old)
    tenant = await tenant_with(world, "growth")
    await leave(world)
    assert (await live(world), await cost(world, tenant)) == ([], about(TEN_DAYS))
    assert (await world.funds(tenant)).cash == about(0 if old == "arrears" else 2500 - TEN_DAYS)
    await start(world, new)
    await world.advance(31 * DAY + HOUR if new == "arrears" else HOUR)
    assert (world.paid_in_all, await held(world, tenant)) == (about(TEN_DAYS + 2500), 0)
    assert (await world.status("r0"), await owed(world)) == ("active", [])


async def test_a_refund_takes_back_credit_that_has_already_moved_to_cash(world):
    tenant = await world.add_tenant(card=GOOD_CARD)
    await world.advance_to(MAY)
    await world.add_relay(tenant, "growth")
    await leave(world)
    assert (await world.funds(tenant)).cash == about(2500 - TEN_DAYS)
    (charge,) = await world.charges(tenant)
    await world.in_dashboard("POST", "/v1/refunds", charge=charge["id"], amount=1000)
    await world.advance(HOUR)
    await start(world, "advance")
    assert await owed(world) == [about(2500 - (2500 - 1000 - TEN_DAYS))]


@pytest.mark.parametrize(("old", "new"), [each for each in permutations(MODES, 2) if each[0] != "arrears"])
async def test_an_invoice_of_the_old_mode_is_refunded_and_the_daemon_still_starts(world, old, new):
    await start(world, old)
    tenant = await tenant_with(world, "growth")
    (invoice,) = await world.stored(Invoice)
    await world.advance_to(LEFT)
    await world.switch_off("r0")
    await leave(world, LEFT + HOUR)
    await start(world, new)
    refund = Refund(invoice.id, 1000, "outside", "Sorry")
    await refund.perform(world.services, world.daemon.worker, Actor("test"))
    await start(world, new)
    assert await held(world, tenant) == about(2500 - 1000 - TEN_DAYS)


@pytest.mark.parametrize("new", ["subscription", "arrears"])
async def test_a_comparison_that_is_due_for_the_old_mode_stops_no_start(world, new):
    await start(world, "advance")
    await tenant_with(world, "growth")
    (subscription,) = await world.stored(Subscription)
    await leave(world)
    await start(world, new)
    await world.db.write(Tx.change, Subscription, subscription.id, comparison_due=True)
    await start(world, new)
    assert await world.status("r0") == "active"


async def test_credit_reaches_cash_though_its_answer_and_its_webhook_are_lost(world, monkeypatch):
    tenant = await tenant_with(world, "growth")
    stripe, add_credit = world.services.stripe, world.services.stripe.add_credit

    async def lose_one_answer(*args, **kwargs):
        monkeypatch.setattr(stripe, "add_credit", add_credit)
        await add_credit(*args, **kwargs)
        raise Unavailable("Stripe did not answer.")

    monkeypatch.setattr(stripe, "add_credit", lose_one_answer)
    await world.advance_to(LEFT)
    monkeypatch.setattr(world, "post_webhook", lambda _body: None)
    await world.db.write(mode_change.leave, world.config, admin="test")
    await world.advance(50)
    assert (await live(world), await world.stripe_credit(tenant)) == ([], 0)
    assert (await world.funds(tenant)).cash == about(2500 - TEN_DAYS)


async def test_credit_that_never_reached_stripe_pays_in_a_mode_that_starts_without_leaving(
    world, monkeypatch
):
    async def lose_the_request(*_args, **_kwargs):
        raise Unavailable("Stripe did not answer.")

    monkeypatch.setattr(world.services.stripe, "add_credit", lose_the_request)
    tenant = await world.add_tenant()
    await world.gift(tenant, 3000)
    await world.add_relay(tenant, "growth")
    assert ((await world.funds(tenant)).cash, await world.subscriptions(tenant)) == (3000 - 2500, [])
    await start(world, "advance")
    (invoice,) = await world.stored(Invoice)
    assert (invoice.status, (await world.funds(tenant)).total) == ("paid", 3000 - 2500)


@pytest.mark.parametrize("mode", MODES)
async def test_staying_after_all_bills_from_then(world, mode):
    await start(world, mode)
    tenant = await tenant_with(world, "growth")
    await leave(world)
    await world.db.write(mode_change.stay, world.config, admin="test")
    await world.advance(31 * DAY + HOUR if mode == "arrears" else HOUR)
    assert await cost(world, tenant) == about(TEN_DAYS + 2500)


async def test_an_unpaid_last_window_holds_up_the_change(world):
    await start(world, "arrears")
    await tenant_with(world, "growth", wallet=None)
    await leave(world)
    with pytest.raises(ConfigError, match=r"unpaid invoices \(1\).*mode status"):
        await start(world, "advance")
    await start(world, "arrears")
    assert await owed(world) == [TEN_DAYS]
    await pay_at(world, LEFT + 3 * HOUR)
    assert await live(world) == []


async def test_a_suspended_tenant_who_pays_keeps_the_worth_of_their_days_in_hand(world):
    tenant = await suspended_in_june(world, "growth")
    await leave(world, JUNE + 9 * DAY)
    assert await live(world) == ["unpaid invoices"]
    await pay_at(world, JUNE + 10 * DAY)
    assert (await live(world), (await world.funds(tenant)).cash) == ([], about(2500 * 23 / 30))
    await start(world, "advance")
    assert (await world.status("r0"), await owed(world)) == ("active", [about(2500 * 7 / 30)])


@pytest.mark.config({"billing.mode": "advance", **plans(yearly_amount=5000)})
async def test_a_yearly_tenant_goes_monthly_in_arrears(world):
    tenant = await tenant_with(world)
    await world.db.write(intervals.choose, world.config, tenant, "year")
    await world.add_relay(tenant)
    await leave(world)
    await start(world, "arrears", **plans())
    await world.advance(31 * DAY + HOUR)
    assert (await world.tenant(tenant)).interval == "month"
    assert (world.paid_in_all, await cost(world, tenant)) == (5000, about(5000 * 10 / 366 + 500))


@pytest.mark.config({"billing.mode": "advance", **plans(trial="14d")})
async def test_a_trial_runs_on_into_the_new_mode(world):
    await tenant_with(world, "basic")
    await leave(world)
    await start(world, "subscription")
    await world.advance_to(MAY + 14 * DAY - HOUR)
    assert world.paid_in_all == 0
    await world.advance(2 * HOUR)
    assert world.paid_in_all == 500


@pytest.mark.config({"addons": [{"id": "search", "amount": 900}]})
async def test_an_addon_stays_granted(world):
    tenant = await tenant_with(world, "search")
    await leave(world)
    assert (await live(world), await has_search(world, tenant)) == ([], True)


async def test_a_new_tenant_is_wound_down_too(world):
    await leave(world)
    tenant = await tenant_with(world, "growth", at=LEFT + 3 * HOUR + 60)
    await world.advance(HOUR)
    assert (await live(world), await cost(world, tenant)) == ([], about(0))


@pytest.mark.config({"billing.mode": "advance"})
async def test_a_late_event_takes_no_window_back_into_time_that_was_paid(world):
    tenant = await tenant_with(world, "growth")
    await leave(world)
    await start(world, "arrears")
    now = world.clock.now()
    late = RelayReport("update_relay", now - 5 * DAY, now - 5 * DAY, "r0", tenant, "renamed", "growth", True)
    await world.db.write(report_relay, world.config, late)
    await world.advance(days=27)
    assert await cost(world, tenant) == about(TEN_DAYS + 2500 * 625 / 744)  # 26 days, and an hour begun
