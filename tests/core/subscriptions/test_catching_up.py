import sqlite3
from contextlib import closing

import pytest
from sqlalchemy import update

from caravel_billing.base.clock import DAY, HOUR
from caravel_billing.store.records import relays
from caravel_billing.store.transaction import Tx
from tests.stories import cancel_in_portal, held_up, open_invoice, subscriber
from tests.world import GOOD_CARD, MONTH, START, pubkey_of


def copy_database(source, target):
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


async def test_three_days_without_a_webhook_leave_nothing_wrong(world):
    renewing, _ = await subscriber(world, wallet="ok", card=GOOD_CARD)
    leaving, left_relay = await subscriber(world, card=GOOD_CARD)
    await world.advance_to(START + MONTH - DAY)
    late, late_relay = await subscriber(world)
    world.drop_webhooks = True
    await cancel_in_portal(world, leaving)
    world.stripe.pay_hosted_invoice(await open_invoice(world, late))
    await world.advance(days=3)
    assert [each["status"] for each in await world.invoices(renewing)] == ["paid", "paid"]
    assert (world.sats_received, await world.charges(renewing)) == (10_000, [])
    assert (await world.status(left_relay), await world.status(late_relay)) == ("delinquent", "active")
    assert await world.daemon.reconcile(dry_run=True) == {}


@pytest.mark.sqlite_only  # it copies the database as a file
async def test_last_weeks_backup_adopts_what_is_in_stripe_and_pays_nothing_again(world, tmp_path):
    renewed, _ = await subscriber(world, wallet="ok", card=GOOD_CARD)
    prepaid, _ = await subscriber(world, wallet="ok")
    await world.gift(prepaid, 700)
    await world.advance_to(START + MONTH - 3 * DAY)
    debtor, debtors_relay = await subscriber(world)
    newcomer = await world.add_tenant(wallet="ok")
    copy_database(world.db.path, tmp_path / "backup.db")
    await world.pay_from_link(await open_invoice(world, debtor))
    new_relay = await world.add_relay(newcomer)
    await world.advance(days=7)
    before = (world.paid_in_all, world.stripe_list("/v1/subscriptions", status="all"))

    copy_database(tmp_path / "backup.db", world.db.path)
    await world.restart()
    # The stream's cursor is last week's too, so the platform's event comes again.
    await world.commands.create_relay(tenant=newcomer, subdomain=new_relay, plan="basic", id=new_relay)
    await world.advance(days=2)
    assert (world.paid_in_all, world.stripe_list("/v1/subscriptions", status="all")) == before
    for tenant in (renewed, prepaid, debtor, newcomer):
        assert (await world.tenant(tenant)).stripe_subscription_id == (await world.subscription(tenant))["id"]
    assert ((await world.funds(prepaid)).total, await world.status(debtors_relay)) == (200, "active")
    assert (len(world.stripe_list("/v1/customers")), await world.failing_work()) == (4, {})


async def test_a_sweep_that_would_cancel_too_many_stops_and_tells_the_operator_once(world):
    for _ in range(11):
        await subscriber(world, card=GOOD_CARD)
    await world.advance(HOUR)
    await world.db.write(Tx.execute, update(relays).values(switched_on=False, status="inactive"))
    await world.restart()
    await world.advance(days=2)
    assert len(world.stripe_list("/v1/subscriptions")) == 11
    (alert,) = world.dms(pubkey_of("admin"))
    assert "it would cancel 11 of 11 subscriptions" in alert
    await world.daemon.reconcile(force=True)
    assert world.stripe_list("/v1/subscriptions") == []


async def test_news_of_a_lapsed_subscription_does_not_double_the_one_that_is_on_its_way(world):
    tenant, world.drop_webhooks = await world.add_tenant(card=GOOD_CARD), True
    arrive = held_up(world, "/v1/subscriptions")
    await world.add_relay(tenant)
    await arrive()
    world.pass_without_billing(2 * DAY)  # in which its first invoice lapses unseen
    arrive = held_up(world, "/v1/subscriptions")
    await world.advance(60)
    await arrive()
    world.drop_webhooks = False
    await world.advance(HOUR)
    statuses = [each["status"] for each in await world.subscriptions(tenant)]
    assert (statuses, world.paid_in_all) == (["incomplete_expired", "active"], 500)
