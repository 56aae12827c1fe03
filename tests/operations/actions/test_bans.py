"""`basic` costs $5 a month, and the first month has 30 days."""

import pytest

from caravel_billing.base.clock import DAY
from caravel_billing.base.errors import InvalidInput, Refused
from caravel_billing.core.tenants import relay_changes
from caravel_billing.core.tenants.gate import Gate
from caravel_billing.core.tenants.imported_relays import import_relay
from caravel_billing.operations.actions.action import Actor
from caravel_billing.operations.actions.bans import Ban, Unban
from caravel_billing.operations.actions.names import ReleaseName
from caravel_billing.store.records import Announcement, Relay
from caravel_billing.store.work_records import AdminAction
from tests import stories
from tests.support_actions import STREAM, act, audit_findings, platform_says
from tests.world import GOOD_CARD, START, pubkey_of

ALICE, BOB = pubkey_of("alice"), pubkey_of("bob")
gated = pytest.mark.config({"gate.domain": "relays.invalid"})


async def is_served(world, name):
    gate = Gate(world.config, world.db)
    await gate.catch_up()
    return gate.plan_served_at(f"{name}.relays.invalid") is not None


@pytest.mark.parametrize(
    ("mode", "paid", "credit"), [("subscription", 500, 400), ("advance", 500, 400), ("arrears", 100, 0)]
)
async def test_six_days_before_a_ban_cost_a_dollar_and_no_more_is_billed(world, mode, paid, credit):
    await world.restart({"billing.mode": mode})
    tenant, relay = await stories.subscriber(world, wallet="ok")
    await world.advance_to(START + 6 * DAY)
    for _ in range(2):
        await act(world, Ban(relay, "Spam"))
    await world.advance(days=60)
    assert (world.paid_in_all, (await world.funds(tenant)).total) == (paid, credit)
    assert ["The reason: Spam" in each for each in world.dms(tenant)] == [True]
    assert ([x.action for x in await world.stored(AdminAction)], await audit_findings(world)) == (
        ["ban_relay"],
        [],
    )


@pytest.mark.both_engines
async def test_neither_its_owner_nor_a_payment_nor_the_platform_brings_it_back(world):
    tenant, relay = await stories.suspended(world)
    await act(world, Ban(relay, "Spam"))
    await world.add_card(tenant, GOOD_CARD)
    assert (await world.tenant(tenant)).suspended_at is None
    with pytest.raises(Refused, match="banned"):
        await world.switch_on(relay)
    with pytest.raises(Refused, match="banned"):
        await world.db.write(relay_changes.update, world.config, relay, subdomain="other", by_tenant=True)
    await platform_says(world, relay, tenant, seq=9, name="renamed", plan="growth")
    await platform_says(world, relay, tenant, seq=5)  # a late one
    await world.advance(days=40)
    assert (await world.status(relay), await world.quantities(tenant), world.paid_in_all) == (
        "inactive",
        {},
        1000,
    )


async def test_the_platform_is_told_again_when_it_switches_it_on_but_not_for_an_answer(world):
    await platform_says(world, "one", ALICE, seq=1, plan="free")
    world.reconfigure(STREAM)
    await Ban("one", "Spam").perform(world.services, world.daemon.worker, Actor("test"))
    for seq, kind in enumerate(("activate_relay", "complete_relay_sync"), 2):
        await platform_says(world, "one", ALICE, seq=seq, plan="free", type=kind, wait=False)
    told = [(each.body["type"], each.body["relay"]["status"]) for each in await world.stored(Announcement)]
    assert told == [("deactivate_relay", "inactive")] * 2


@pytest.mark.config({"billing.payment_first": True})
async def test_a_banned_order_is_not_set_up_or_charged(world):
    tenant, relay = await stories.subscriber(world)
    await act(world, Ban(relay, "Spam"))
    await world.add_card(tenant, GOOD_CARD)
    await world.advance(days=2)
    assert (await world.status(relay), world.paid_in_all) == ("inactive", 0)


@gated
@pytest.mark.both_engines
async def test_the_ban_stays_with_the_host_name_through_a_rename_and_a_release(world):
    await platform_says(world, "one", ALICE, seq=1, plan="free")
    await act(world, Ban("one", "Spam"))
    await world.commands.update_relay("one", subdomain="elsewhere")
    await platform_says(world, "again", ALICE, seq=1, plan="free", name="one")
    assert "stays banned" in await act(world, ReleaseName("one"))
    with pytest.raises(InvalidInput, match="banned"):
        await world.commands.create_relay(tenant=BOB, subdomain="one", plan="free")
    await platform_says(world, "bobs", BOB, seq=1, name="ONE.relays.invalid")
    await world.db.write(import_relay, world.config, Relay("imported", BOB, "one", "basic", START))
    assert {(each.banned, each.status) for each in await world.stored(Relay)} == {(True, "inactive")}
    assert (await is_served(world, "one"), await world.quantities(BOB)) == (False, {})
    with pytest.raises(Refused, match="unban that one first"):
        await act(world, Unban("bobs"))
    for relay in ("one", "imported", "again", "bobs"):
        await act(world, Unban(relay))
    await world.switch_on("bobs")
    assert await is_served(world, "one")


@gated
async def test_banning_a_relay_that_took_anothers_name_leaves_that_name_alone(world):
    await platform_says(world, "one", ALICE, seq=1, plan="free")
    await platform_says(world, "squatter", BOB, seq=1, plan="free", name="one")
    await act(world, Ban("squatter", "Spam"))
    await platform_says(world, "one", ALICE, seq=2, plan="free")
    assert await is_served(world, "one")


async def test_an_unban_leaves_it_off_and_unbilled_until_it_is_switched_on(world):
    tenant, relay = await stories.subscriber(world, card=GOOD_CARD)
    await act(world, Ban(relay, "Spam"))
    assert "stays off" in await act(world, Unban(relay))
    assert (await world.status(relay), await world.quantities(tenant)) == ("inactive", {})
    assert "is lifted" in world.dms(tenant)[-1]
    await world.switch_on(relay)
    assert (await world.status(relay), await world.quantities(tenant)) == ("active", {500: 1})
