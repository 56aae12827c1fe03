"""Three daemons on one PostgreSQL database. Starting a process is dear, so this is one story."""

import re
import signal
import zlib
from collections import Counter

import asyncpg

from caravel_billing.store.transaction import Tx
from caravel_billing.store.work_records import Run
from tests.processes.fleet import open_fleet, until


async def test_three_daemons_bill_everyone_once_though_one_is_frozen_and_one_killed(
    tmp_path, postgres_server
):
    database_url = postgres_server.url(postgres_server.create_database())
    async with open_fleet(tmp_path, {"database.url": database_url, "database.lease": "3s"}) as fleet:
        nodes = await _start_together(fleet, database_url)
        await fleet.watch(database_url)
        by_card, by_wallet = await fleet.sign_up(card=True), await fleet.sign_up(wallet="ok", card=True)
        others = await _bill_until_the_work_is_split(fleet, nodes)

        frozen = await _catch(fleet, nodes, by_card, "/pay payment_method=")
        await until(lambda: fleet.stand_ins.webhooks.idle)  # one sent to it frozen would wait out its timeout
        frozen.process.send_signal(signal.SIGSTOP)
        awake = [node for node in nodes if node is not frozen]
        fleet.stand_ins.webhooks.url = f"{awake[0].url}/stripe/webhook"
        killed = await _catch(fleet, awake, by_wallet, "paid_out_of_band")
        await killed.kill()
        (survivor,) = (node for node in awake if node is not killed)
        fleet.stand_ins.webhooks.url = f"{survivor.url}/stripe/webhook"
        await until(by_card.has_paid)
        await until(by_wallet.has_paid)

        # What both had on the wire reaches Stripe only now, and the frozen one wakes to its answer.
        for node in (frozen, killed):
            node.line.let_through()
            await until(lambda node=node: not node.line.held)
        frozen.process.send_signal(signal.SIGCONT)
        await until(lambda: frozen.logged(f"event=work_failed kind=tenant key={by_card.pubkey}"))
        await _check_schedules_ran_once(fleet, nodes)

        survivor.process.terminate()
        assert await survivor.ended() == 0
        fleet.stand_ins.webhooks.url = f"{frozen.url}/stripe/webhook"
        latecomer = others.pop()
        await latecomer.order_relay()  # only the woken one is left to bill it
        await until(latecomer.has_paid)

        for tenant in (by_card, by_wallet, latecomer, *others):
            if tenant.wallet:
                assert len(await until(tenant.outside.new_messages)) == 1  # the receipt
            await tenant.check_paid_once()
        assert not [line for node in nodes for line in node.logged("Traceback")]


async def _start_together(fleet, database_url):
    """All three reach the empty database at one moment. A second migration would end its daemon."""
    connection = await asyncpg.connect(database_url)
    try:
        await connection.execute("SELECT pg_advisory_lock($1)", zlib.crc32(b"migrate"))
        nodes = [await fleet.start(), await fleet.start_another(), await fleet.start_another()]
        waiting = "SELECT count(*) = 3 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"
        await until(lambda: connection.fetchval(waiting))
        assert await connection.fetchval("SELECT to_regclass('tenants')") is None
    finally:
        await connection.close()
    await fleet.ready(*nodes)
    return nodes


async def _bill_until_the_work_is_split(fleet, nodes):
    """Gives the tenants, of whom the last has ordered nothing yet."""
    tenants = []

    async def is_split():
        batch = []
        for means in ({"wallet": "ok", "card": True}, {"card": True}, {"wallet": "ok"}):
            batch.append(await fleet.sign_up(**means))
            await batch[-1].order_relay()
        for tenant in batch:
            await until(tenant.has_paid)
        tenants.extend(batch)
        return sum(any("/pay " in request for request in node.line.sent) for node in nodes) > 1

    await until(is_split)
    return [*tenants, await fleet.sign_up(wallet="ok")]


async def _catch(fleet, nodes, tenant, words):
    """Gives the daemon that is collecting from this tenant, with its request to Stripe held on the wire."""
    for node in nodes:
        node.line.holds = lambda request: words in request
    await tenant.order_relay()
    caught = await until(lambda: next((node for node in nodes if node.line.held), None))
    for node in nodes:
        if node is not caught:
            node.line.holds = lambda request: False
    return caught


async def _check_schedules_ran_once(fleet, nodes):
    """Each start asks for a run under a slot of its own, and starts that come close together share one."""
    lines = [line for node in nodes for line in node.logged("event=schedule_ran")]
    ran = Counter(
        (re.search(r"schedule=(\w+)", each)[1], int(re.search(r"slot=(\d+)", each)[1])) for each in lines
    )
    assert ran == Counter((run.schedule, run.slot) for run in await fleet.db.read(Tx.find, Run))
    at_start = Counter(name for name, slot in ran if slot % 3600)
    assert {name for name, _ in ran} >= {"stripe_events", "sweep"}
    assert all(count <= len(nodes) for count in at_start.values())
