"""One daemon on SQLite, killed at the worst moment. Starting a process is dear, so this is one story."""

from contextlib import suppress

import anyio
import httpx

from tests.processes.fleet import WALLET_SATS, open_fleet, until

# Both outlast the test: a restart that waited for a lease would fail it, and a silent wallet keeps its job.
SLOW = {"database.lease": "1h", "lightning.pay_timeout": "5m"}


async def test_a_daemon_keeps_a_second_out_and_after_kill_9_finishes_every_payment_and_webhook(tmp_path):
    database_url = f"sqlite:///{tmp_path}/billing.db"
    async with open_fleet(tmp_path, {**SLOW, "database.url": database_url}) as fleet:
        first = await fleet.start()
        await fleet.ready(first)
        await fleet.watch(database_url)
        untold, *debtors = await fleet.debtors(6)
        unanswered, unreported = payers = await _stop_mid_payment(fleet, first)
        await _check_a_second_daemon_is_refused(fleet, unanswered)

        first.line.holds = lambda request: True  # an event is acted on only after a look at Stripe
        acknowledged = await _kill_amid_webhooks(first, debtors)
        assert {unanswered.pubkey, unreported.pubkey} <= (await fleet.leases()).keys()
        assert not any([await payer.has_paid() for payer in payers])
        assert not any([await debtor.is_suspended() for debtor in debtors])

        restarted = await fleet.start()
        for debtor in acknowledged:
            await until(debtor.is_suspended)
        for payer in payers:
            await until(payer.has_paid)
            assert len(await until(payer.outside.new_messages)) == 1  # the receipt
            await payer.check_paid_once()

        # The same invoice, without the webhook: neither the event list nor the sweep would have done it.
        await until(lambda: len(restarted.logged("event=schedule_ran")) >= 2)
        await until(lambda: _is_quiet(fleet))
        assert not await untold.is_suspended()


async def _stop_mid_payment(fleet, node):
    """Both wallets have paid. One has yet to answer; the other's payment has yet to reach Stripe."""
    node.line.holds = lambda request: "paid_out_of_band" in request
    payers = [await fleet.sign_up(wallet=behaviour, card=True) for behaviour in ("pays-silently", "ok")]
    for payer in payers:
        await payer.order_relay()
    await until(lambda: node.line.held and all(each.wallet.balance_sats < WALLET_SATS for each in payers))
    return payers


async def _check_a_second_daemon_is_refused(fleet, busy):
    lease = (await fleet.leases())[busy.pubkey]
    second = await fleet.start_another()
    assert await second.ended() == 1
    assert second.log[-1].startswith("Another daemon is already running on")
    assert "stop the other, or use PostgreSQL" in second.log[-1]
    assert not second.logged("Traceback")
    assert second.line.sent == []
    assert (await fleet.leases())[busy.pubkey] == lease


async def _kill_amid_webhooks(node, debtors):
    """All are sent at once, and the second 200 brings the kill. Gives those who got one."""
    acknowledged = []

    async def send(debtor):
        with suppress(httpx.TransportError):
            assert await debtor.send_overdue_webhook() == 200
            acknowledged.append(debtor)
            if len(acknowledged) == 2:
                await node.kill()

    async with anyio.create_task_group() as tasks:
        for debtor in debtors:
            tasks.start_soon(send, debtor)
    assert await node.ended() == -9
    return acknowledged


async def _is_quiet(fleet):
    return not await fleet.leases()
