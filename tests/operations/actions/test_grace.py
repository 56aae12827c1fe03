"""`basic` costs $5 a month. April has 30 days and May 31. What they spent is what they paid, less credit."""

import pytest

from caravel_billing.base.clock import DAY, HOUR
from caravel_billing.base.errors import InvalidInput, Refused
from caravel_billing.operations.actions.grace import Grace
from caravel_billing.store.records import Invoice
from tests import stories
from tests.support_actions import act, audit_findings
from tests.world import GOOD_CARD, MONTH, START

MAY = START + MONTH
in_advance = pytest.mark.parametrize(
    "mode",
    [pytest.param(x, marks=pytest.mark.config({"billing.mode": x})) for x in ("subscription", "advance")],
)


async def owed(world):
    return [each.amount_remaining for each in await world.stored(Invoice) if each.is_owed]


async def pay_up(world):
    while debts := [each for each in await world.stored(Invoice) if each.is_owed]:
        await world.pay_from_link(debts[0].id)


async def spent_on_leaving(world, tenant, *relays):
    for relay in relays:
        await world.switch_off(relay)
    await pay_up(world)
    assert (await audit_findings(world), await world.failing_work()) == ([], {})
    return world.paid_in_all - (await world.funds(tenant)).total


async def unpaid_in_may(world, plan="basic", count=1):
    """April is paid by hand. May is not, so they are suspended on its eighth day."""
    tenant = await world.add_tenant()
    relays = [
        (await world.commands.create_relay(tenant=tenant, subdomain=f"r{n}", plan=plan)).id
        for n in range(count)
    ]
    await world.advance(2)
    await pay_up(world)
    await world.advance_to(MAY + DAY)
    return tenant, *relays


async def assert_served_until(world, relay, until):
    await world.advance_to(until - 1)
    assert await world.status(relay) == "active"
    await world.advance(3)
    assert await world.status(relay) == "delinquent"


@in_advance
async def test_it_holds_a_suspension_off_reminds_and_ends_by_itself(world, mode):
    tenant, relay = await unpaid_in_may(world)
    told = len(world.dms(tenant))
    for _ in range(2):
        await act(world, Grace(tenant, MAY + 14 * DAY))
    await assert_served_until(world, relay, MAY + 14 * DAY)
    grace, reminder, _suspended = world.dms(tenant)[told:]
    assert ("15 May" in grace, "$5.00" in grace, "15 May" in reminder) == (True, True, True)
    assert await owed(world) == [500]


@in_advance
@pytest.mark.parametrize("pays_in_time", [True, False])
async def test_days_under_a_lifted_suspension_are_billed_once(world, mode, pays_in_time):
    tenant, relay = await unpaid_in_may(world)
    await world.advance_to(MAY + 10 * DAY)
    assert "lifted" in await act(world, Grace(tenant, MAY + 15 * DAY))
    assert (await world.status(relay), await owed(world)) == ("active", [500])
    if pays_in_time:
        await pay_up(world)
        await world.advance_to(MAY + 15 * DAY)
    else:
        await assert_served_until(world, relay, MAY + 15 * DAY)
        await world.advance(days=3)
        await pay_up(world)
    assert await world.status(relay) == "active"
    # April, and 7 + 5 of May's 31 days: $5.00 + $1.94.
    assert await spent_on_leaving(world, tenant, relay) == pytest.approx(694, abs=1)


@in_advance
async def test_a_large_debt_is_not_asked_for_twice_under_grace(world, mode):
    tenant, *_ = await unpaid_in_may(world, "growth", 4)
    await world.advance_to(MAY + 10 * DAY)
    await act(world, Grace(tenant, MAY + 15 * DAY))
    await world.advance(days=4)
    assert await owed(world) == [10_000]


@in_advance
@pytest.mark.parametrize("given_after_hours", [1, 48])
async def test_a_newcomer_keeps_one_invoice_to_pay_and_is_suspended_when_it_ends(
    world, mode, given_after_hours
):
    tenant, relay = await stories.subscriber(world)
    await world.advance(given_after_hours * HOUR)
    await act(world, Grace(tenant, START + 5 * DAY))
    await assert_served_until(world, relay, START + 5 * DAY)
    assert (await owed(world), len([x for x in await world.stored(Invoice) if x.amount_due])) == ([500], 2)
    await world.advance(days=2)
    await pay_up(world)
    assert await world.status(relay) == "active"
    # Their first 23 hours go with the invoice that lapsed. Then 97 or 72 hours of 720 are served.
    expected = {1: 67, 48: 50}[given_after_hours]
    assert await spent_on_leaving(world, tenant, relay) == pytest.approx(expected, abs=1)


@pytest.mark.config({"billing.mode": "arrears"})
async def test_in_arrears_it_lifts_a_suspension_too(world):
    tenant, relay = await stories.subscriber(world)
    await world.advance_to(MAY + 10 * DAY)
    assert await world.status(relay) == "delinquent"
    await act(world, Grace(tenant, MAY + 15 * DAY))
    await assert_served_until(world, relay, MAY + 15 * DAY)
    await world.advance_to(MAY + 32 * DAY)
    assert await owed(world) in ([500, 194], [194, 500])


async def test_a_shorter_grace_replaces_a_longer_one_but_not_the_usual_week(world):
    tenant, relay = await unpaid_in_may(world)
    await act(world, Grace(tenant, MAY + 20 * DAY))
    await act(world, Grace(tenant, MAY + 2 * DAY))
    await world.advance_to(MAY + 7 * DAY - 60)
    assert await world.status(relay) == "active"
    await world.advance(120)
    assert await world.status(relay) == "delinquent"


async def test_it_is_refused_for_a_bad_date_and_where_no_debt_is_the_cause(world):
    tenant, _ = await stories.subscriber(world, card=GOOD_CARD)
    for until in (START, (START + DAY) * 1000):
        with pytest.raises(InvalidInput, match="in the future"):
            await act(world, Grace(tenant, until))
    await stories.cancel_in_portal(world, tenant)
    with pytest.raises(Refused, match="cancelled"):
        await act(world, Grace(tenant, START + DAY))
