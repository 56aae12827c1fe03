"""What the robot answers, and how often. Opening wraps is in gateways/test_inbox.py."""

import itertools
import re
import time

import anyio
import pytest

from caravel_billing.base.clock import DAY, HOUR, MINUTE
from caravel_billing.core.notices.questions import receive_messages, start_listening
from caravel_billing.core.tenants import sign_ins
from caravel_billing.gateways.messaging import IncomingMessage, MessageNotAccepted
from caravel_billing.operations.upkeep.pruning import prune
from caravel_billing.store.records import Notice, Quote, Tenant
from caravel_billing.store.sign_in_records import SignIn
from caravel_billing.store.work_records import LISTENING_SINCE
from tests.stories import bill_by_hand, subscriber
from tests.world import pubkey_of

STRANGER = pubkey_of("stranger")
_numbers = itertools.count()


@pytest.fixture(autouse=True)
async def listening_for_a_day(world):
    await world.db.write(lambda tx: tx.put_setting(LISTENING_SINCE, str(int(time.time()) - DAY)))


def message(sender, text, age=0):
    return IncomingMessage(f"message {next(_numbers)}", sender, int(time.time()) - age, text)


async def hear(world, *messages):
    """Gives the texts that were then sent, to anyone."""
    before = len(world.messenger.sent)
    await receive_messages(world.services, messages)
    await world.settle()
    return [each.text for each in world.messenger.sent[before:]]


async def ask(world, sender, text):
    return await hear(world, message(sender, text))


@pytest.mark.both_engines
@pytest.mark.parametrize("mode", ["subscription", "advance"])
async def test_pay_gives_the_amount_the_link_and_one_bolt11_that_pays(world, mode):
    await world.restart({"billing.mode": mode})
    tenant, _ = await subscriber(world)
    (answer,) = await ask(world, tenant, "PAY")
    assert await ask(world, tenant, "Pay") == [answer]
    assert len(await world.stored(Quote)) == 1
    assert "$5.00 is due." in answer
    assert "$5.00 (5,000 sats) with this" in answer
    assert f"/pay/{(await world.tenant(tenant)).pay_token}" in answer

    assert world.lightning.pay_from_outside(answer.split()[-1]) == 5000
    await world.advance(MINUTE)
    assert "nothing is due" in (await ask(world, tenant, "pay"))[0]


async def test_with_two_invoices_pay_gives_their_sum_and_a_bolt11_for_the_older(world):
    tenant, _ = await subscriber(world)
    await bill_by_hand(world, tenant, 1200)
    (answer,) = await ask(world, tenant, "pay")
    assert "$17.00 is due." in answer
    assert "$5.00 (5,000 sats) for the oldest invoice" in answer


async def test_pay_still_gives_the_link_without_a_rate(world):
    tenant, _ = await subscriber(world)
    world.rates.down = True
    (answer,) = await ask(world, tenant, "pay")
    assert answer.endswith((await world.tenant(tenant)).pay_token)


async def test_status_gives_relays_balance_and_the_next_invoice(world):
    tenant, relay = await subscriber(world, wallet="ok")
    await world.deposit(tenant, 300)
    assert await ask(world, tenant, "Status") == [
        f"Relay hosting: your relays\n- {relay} (Basic): on\n\nNothing is due.\nYour balance is $3.00.\n"
        "Your next invoice comes on 1 May 2027.\n"
        f"https://billing.invalid/pay/{(await world.tenant(tenant)).pay_token}"
    ]


@pytest.mark.config({"billing.support": "ask@host.example"})
async def test_a_stranger_gets_help_and_a_link_that_is_not_stored_and_does_not_become_a_tenant(world):
    (puzzled,) = await ask(world, STRANGER, "my password is hunter2")
    assert "did not understand" in puzzled
    assert puzzled.endswith("To reach a person: ask@host.example")
    assert "login: a link" in (await ask(world, STRANGER, "hELP"))[0]
    for command in ("pay", "status"):
        assert "no account here" in (await ask(world, STRANGER, command))[0]

    token = re.search(r"https://billing.invalid/login/(\w+)", (await ask(world, STRANGER, "login"))[0])[1]
    assert await world.db.read(sign_ins.link_holder, token) == STRANGER
    stored = repr([await world.stored(record) for record in (Notice, SignIn)])
    assert token not in stored
    assert "hunter2" not in stored + puzzled
    assert await world.stored(Tenant) == []


@pytest.mark.both_engines
async def test_a_message_is_answered_once_by_all_daemons_and_after_a_restart(world):
    question = message(STRANGER, "login")
    async with anyio.create_task_group() as daemons:
        for _ in range(3):
            daemons.start_soon(receive_messages, world.services, [question, question])
    await world.restart()
    await hear(world, question)
    await world.advance(days=40)  # past pruning, while on wall time the message is still new
    await hear(world, question)
    assert len(world.messages(STRANGER)) == 1


@pytest.mark.postgres_only
async def test_daemons_count_a_keys_answers_together(world):
    async with anyio.create_task_group() as daemons:
        for _ in range(4):
            daemons.start_soon(
                receive_messages, world.services, [message(STRANGER, "help") for _ in range(10)]
            )
    await world.settle()
    assert len(world.messages(STRANGER)) == 12


@pytest.mark.parametrize(("age", "answers"), [(590, 1), (610, 0), (-290, 1), (-310, 0), (-(10**30), 0)])
async def test_only_a_message_of_the_last_ten_minutes_is_answered(world, age, answers):
    await world.db.write(start_listening)  # a later start moves nothing
    assert len(await hear(world, message(STRANGER, "help", age))) == answers


@pytest.mark.parametrize(
    ("reply", "after_seconds", "answers"),
    [("Thanks for your message!", 1, 5), ("Away.", 20 * HOUR, 5), ("help", 1, 12), ("help", 20 * HOUR, 30)],
)
async def test_a_talk_with_a_robot_ends_however_slow_it_is(world, reply, after_seconds, answers):
    while await ask(world, STRANGER, reply):
        assert len(world.messages(STRANGER)) <= answers
        await world.advance(after_seconds)
    assert len(world.messages(STRANGER)) == answers
    await world.advance(DAY)
    assert len(await ask(world, STRANGER, reply)) == 1


async def test_a_person_who_was_not_understood_can_still_give_a_command(world):
    assert len(await hear(world, *(message(STRANGER, "hello?") for _ in range(7)))) == 5
    assert len(await ask(world, STRANGER, "login")) == 1


async def test_a_thousand_free_keys_use_up_only_the_strangers_share(world):
    payer, _ = await subscriber(world, wallet="ok")
    newcomer, _ = await subscriber(world)
    counts = []
    for wave in range(5):
        crowd = [message(f"{wave}{number:063}", "login") for number in range(200)]
        counts.append(len(await hear(world, *crowd)))
        await world.advance(MINUTE)
        await world.restart()
    assert counts == [30, 30, 30, 30, 0]
    assert len(await world.stored(SignIn)) == 120
    assert sum(each.asked_by is not None for each in await world.stored(Notice)) == 120
    assert len(await hear(world, message(payer, "status"), message(newcomer, "pay"))) == 2


async def test_free_accounts_cannot_crowd_out_a_tenant_who_has_paid(world):
    payer, _ = await subscriber(world, wallet="ok")
    crowd = [message(await world.add_tenant(), "status") for _ in range(35)]
    assert len(await hear(world, *crowd)) == 30
    assert len(await ask(world, payer, "status")) == 1


async def test_an_answer_that_cannot_be_delivered_is_tried_three_times_and_troubles_no_admin(world):
    tries = []

    async def refuse(pubkey, text, *, written_at):
        tries.append(pubkey)
        raise MessageNotAccepted("No nostr relay took the message.")

    world.messenger.send = refuse
    await ask(world, STRANGER, "help")
    await world.advance(DAY)
    assert tries == [STRANGER] * 3
    assert await world.failing_work() == {}


@pytest.mark.config({"nostr.legacy_dm": True})
async def test_a_key_without_an_inbox_is_not_looked_up_again(world):
    world.messenger.without_inbox.add(STRANGER)
    await ask(world, STRANGER, "login")
    world.messenger.without_inbox.clear()
    await world.advance(DAY)
    assert (world.messenger.sent, world.messenger.sent_by_nip04) == ([], [])


async def test_an_answer_that_has_waited_ten_minutes_is_not_sent(world):
    await receive_messages(world.services, [message(STRANGER, "login")])
    world.pass_without_billing(10 * MINUTE)
    await world.settle()
    assert (world.messenger.sent, await world.stored(SignIn)) == ([], [])


async def test_old_answers_are_pruned_and_billing_dms_are_not(world, monkeypatch):
    tenant, _ = await subscriber(world)
    await ask(world, tenant, "status")
    world.pass_without_billing(32 * DAY)
    later = time.time() + 32 * DAY
    monkeypatch.setattr(time, "time", lambda: later)
    await prune(world.db)
    assert [each.kind for each in await world.stored(Notice)] == ["payment_due"]


async def test_a_suspended_tenant_with_no_open_invoice_is_told_where_to_resume(world):
    tenant, relay = await subscriber(world)
    await world.advance(days=2)
    (pay,), (status,) = await ask(world, tenant, "pay"), await ask(world, tenant, "status")
    assert f"- {relay} (Basic): suspended" in status
    assert all("See how to restore" in answer for answer in (pay, status))
