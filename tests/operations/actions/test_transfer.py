"""Bitcoin is at $100,000, `basic` costs $5 a month, and the first month has 30 days."""

import json

import pytest
from sqlalchemy import select, update
from sqlalchemy.exc import DBAPIError

from caravel_billing.base.errors import InvalidInput, NotFound, Refused
from caravel_billing.core.collection.quotes import manual_quote
from caravel_billing.core.credit import gifts
from caravel_billing.core.subscriptions.sweep import find_differences
from caravel_billing.core.tenants import hints, sign_ins
from caravel_billing.core.usage.rated_time import mark_reached
from caravel_billing.operations.actions.action import Actor
from caravel_billing.operations.actions.transfer import Transfer
from caravel_billing.store.credit_records import ledger
from caravel_billing.store.document_records import documents
from caravel_billing.store.records import Activity, Announcement, Hint
from caravel_billing.store.schema import metadata
from caravel_billing.store.transaction import Tx
from caravel_billing.store.usage_records import Pool
from caravel_billing.store.work_records import AdminAction, Run
from tests import stories
from tests.support_actions import STREAM, act, audit_findings, platform_says
from tests.world import GOOD_CARD, MONTH, START, pubkey_of

NEW, NEWER = pubkey_of("new"), pubkey_of("newer")
RICH = {
    "gate.domain": "relays.invalid",
    "credit.promotion_amount": 200,
    "credit.promotion_min_deposit": 500,
    "meters": [{"id": "calls", "kind": "counter", "pricing": "credits", "price": "1"}],
    "addons": [{"id": "search", "amount": 900, "credits": 100}],
}
# Where the old key rightly stays: in ids that others hold, and in the record of what happened.
KEEPS_THE_OLD_KEY = {
    "activities.data",
    "activities.resource_id",
    "balances.account",
    "coupons.id",
    "ledger.from_account",
    "ledger.source",
    "ledger.to_account",
    "moved_keys.pubkey",
    "security_log.details",
    "settings.value",  # how far a finished run of the meters had come
    "spendings.account",
    "statements.id",
    "tenants.earlier_keys",
    "work.key",  # of the DMs that it may get as an admin, or as a stranger
}
# Each text column that is not named `tenant` and might hold a key, with what a transfer does about it.
OTHER_KEY_COLUMNS = {
    "tenants.pubkey": "replaced",
    "notices.recipient": "carried",
    "host_names.trial_of": "carried",
    "sign_ins.pubkey": "removed",
    "moved_keys.pubkey": "the old key itself",
}


def places_of(tx, text):
    return {
        f"{table.name}.{name}"
        for table in metadata.tables.values()
        for row in tx.execute(select(table)).mappings()
        for name, value in row.items()
        if text in json.dumps(value)
    }


def test_every_column_for_a_tenants_key_is_carried():
    """A column named `tenant` is carried by itself. Any other needs a line in `transfers.move`."""
    words = ("pubkey", "npub", "tenant", "recipient", "owner", "holder", "payer", "trial_of")
    found = {
        f"{table.name}.{column.name}"
        for table in metadata.tables.values()
        for column in table.columns
        if column.name != "tenant" and any(word in column.name for word in words)
    }
    assert found == OTHER_KEY_COLUMNS.keys()


@pytest.mark.both_engines
@pytest.mark.config(RICH)
async def test_nothing_stays_behind_under_the_old_key(world):
    old, _ = await stories.subscriber(world, wallet="ok", card=GOOD_CARD)
    await world.choose_addon(old, "search")
    await world.deposit(old, 500)
    await world.gift(old, 100)
    await world.report(f"addon:search:{old}", "calls", 30)
    await world.advance(days=32)
    await world.db.write(sign_ins.new_link, world.config, old)
    funds = await world.funds(old)
    assert {"ledger.tenant", "documents.tenant", "pools.id"} <= await world.db.read(places_of, old)

    await act(world, Transfer(old, NEW))

    assert await world.db.read(places_of, old) - KEEPS_THE_OLD_KEY == set()
    assert (await world.funds(NEW), await audit_findings(world)) == (funds, [])
    for key in (old, NEW):
        assert (await world.report(f"addon:search:{key}", "calls", 10)).accepted == 1
    await world.advance(days=1)
    (pool,) = (each for each in await world.stored(Pool) if each.id.startswith("addon"))
    assert (pool.id, pool.balance_microcredits) == (f"addon:search:{NEW}", 80_000_000)
    await world.deposit(NEW, 500)
    assert [each.activity_type for each in await world.stored(Activity)].count("coupon_granted") == 1


@pytest.mark.parametrize("mode", ["subscription", "advance"])
async def test_they_renew_on_the_same_day_from_their_balance_and_wallet(world, mode):
    await world.restart({"billing.mode": mode})
    old, relay = await stories.subscriber(world, wallet="ok")
    await world.gift(old, 200)
    await world.advance(days=10)
    link = (await world.tenant(old)).pay_token
    await act(world, Transfer(old, NEW))
    await world.advance_to(START + MONTH - 60)
    assert world.paid_in_all == 500
    await world.advance(days=1)
    assert (world.paid_in_all, await world.status(relay), await world.failing_work()) == (800, "active", {})
    assert link not in world.dms(NEW)[0]
    assert (await world.tenant(NEW)).pay_token in world.dms(NEW)[0]
    assert (await world.tenant(old), await audit_findings(world)) == (None, [])


async def test_stripe_learns_the_new_key_even_if_it_was_down(world):
    old, _ = await stories.subscriber(world, card=GOOD_CARD)
    await Transfer(old, NEW).perform(world.services, world.daemon.worker, Actor("test"))
    assert (await audit_findings(world), (await find_differences(world.services)).orphans) == ([], [])
    await world.advance(2)
    customer = world.stripe.peek("customer", await world.customer(NEW))
    marks = [customer["metadata"], (await world.subscription(NEW))["metadata"]]
    assert [NEW in each.values() and old not in each.values() for each in marks] == [True, True]
    assert (customer["name"], (await find_differences(world.services)).differences) == (NEW[:16], [])


async def test_a_bolt11_from_before_still_pays_and_restores(world):
    old, relay = await stories.suspended(world)
    quote = await manual_quote(world.services, await stories.open_invoice(world, old))
    await act(world, Transfer(old, NEW))
    world.lightning.pay_from_outside(quote.bolt11)
    await world.advance(120)
    assert (await world.status(relay), world.paid_in_all, await audit_findings(world)) == ("active", 1000, [])


@pytest.mark.both_engines
async def test_events_under_any_earlier_key_apply_to_a_moved_relay_and_to_no_new_one(world):
    old = await world.add_tenant(card=GOOD_CARD)
    await platform_says(world, "one", old, seq=1)
    await act(world, Transfer(old, NEW))
    await act(world, Transfer(NEW, NEWER))
    for seq, (key, plan, price) in enumerate([(old, "growth", 2500), (NEW, "basic", 500)], 2):
        await platform_says(world, "one", key, seq=seq, plan=plan)
        assert await world.quantities(NEWER) == {price: 1}
    with pytest.raises(InvalidInput, match="transferred"):
        await platform_says(world, "two", old, seq=1)
    with pytest.raises(InvalidInput, match="transferred"):
        await world.commands.create_tenant(NEW)


async def test_the_platform_is_told_of_each_relay(world):
    old, relay = await stories.subscriber(world, card=GOOD_CARD)
    world.reconfigure(STREAM)
    await Transfer(old, NEW).perform(world.services, world.daemon.worker, Actor("test"))
    ((kind, state),) = ((x.body["type"], x.body["relay"]) for x in await world.stored(Announcement))
    assert (kind, state["id"], state["tenant"], state["status"]) == ("update_relay", relay, NEW, "active")


@pytest.mark.both_engines
async def test_a_key_with_a_history_is_refused_and_an_empty_tenant_is_not(world):
    old, _ = await stories.subscriber(world, card=GOOD_CARD)
    given, empty = await world.add_tenant(), await world.add_tenant(wallet="ok", card=GOOD_CARD)
    await world.gift(given, 1)
    with pytest.raises(Refused, match="history"):
        await act(world, Transfer(old, given))
    with pytest.raises(NotFound):
        await act(world, Transfer(NEWER, NEW))
    await act(world, Transfer(old, empty))
    with pytest.raises(Refused, match="history"):
        await act(world, Transfer(given, old))
    await world.advance(days=31)
    assert (await world.paid_by_card(empty), world.sats_received, await world.failing_work()) == (
        500,
        5000,
        {},
    )


@pytest.mark.both_engines
async def test_it_happens_once_and_can_be_undone_and_a_gifts_key_stays_used(world):
    old = await world.add_tenant()
    gift = {"amount": 300, "reason": "Thanks", "admin": "test", "key": "same"}
    await world.db.write(gifts.give, old, **gift)
    for _ in range(2):
        await act(world, Transfer(old, NEW))
    await world.db.write(gifts.give, NEW, **gift)
    await act(world, Transfer(NEW, old))
    assert (await world.funds(old)).total == 300
    assert [x.action for x in await world.stored(AdminAction)] == ["gift", *["transfer_tenant"] * 2]


async def test_an_event_of_stripes_that_was_stored_for_the_old_key_is_passed_on(world):
    old, _ = await stories.subscriber(world, card=GOOD_CARD)
    await act(world, Transfer(old, NEW))
    await world.db.write(hints.ask, old, hints.REFRESH)
    await world.advance(2)
    assert [each for each in await world.stored(Hint) if each.handled_at is None] == []
    assert await world.failing_work() == {}


@pytest.mark.both_engines
@pytest.mark.parametrize("table", [ledger, documents], ids=["ledger", "documents"])
async def test_the_books_still_refuse_any_other_change(world, table):
    old, _ = await stories.subscriber(world, card=GOOD_CARD)
    await world.gift(old, 100)
    await act(world, Transfer(old, NEW))
    for values in ({"tenant": NEWER}, {"tenant": old}, {"source": "other"}):
        with pytest.raises(DBAPIError, match=r"append-only|never changes"):
            await world.db.write(lambda tx, values=values: tx.execute(update(table).values(values)))


async def test_it_waits_for_a_run_of_the_meters_that_has_reached_only_one_of_the_keys(world):
    old = await world.add_tenant()
    await world.db.write(mark_reached, "meter", START, [min(old, NEW)])
    with pytest.raises(Refused, match="try again"):
        await act(world, Transfer(old, NEW))
    await world.db.write(Tx.add, Run("meter", START, START, {}))
    await act(world, Transfer(old, NEW))
    assert (await world.tenant(old), await world.failing_work()) == (None, {})
