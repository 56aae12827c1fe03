import json
import time
from contextlib import asynccontextmanager

import pytest

from caravel_billing.base.clock import DAY
from caravel_billing.base.keys import new_secret
from caravel_billing.gateways.nostr import inbox
from caravel_billing.gateways.nostr.events import Signer
from caravel_billing.gateways.nostr.inbox import NostrInbox
from caravel_billing.gateways.nostr.tasks import background_tasks
from caravel_billing.sandbox.people import Person
from caravel_billing.sandbox.relay import local_relay
from tests.gateways.scripted_relay import scripted_relay, until

ROBOT_SECRET = "11" * 32
ROBOT, SENDER, VICTIM = Signer(ROBOT_SECRET), Signer("22" * 32), Signer("33" * 32)


def wrap(text="pay", *, signer=SENDER, seal=None, seal_kind=13, back=0, **changed):
    rumor = {"pubkey": signer.pubkey, "kind": 14, "created_at": 7, "tags": [], "content": text, **changed}
    sealed = signer.sign(seal_kind, signer.encrypt(ROBOT.pubkey, json.dumps(rumor))).to_wire() | (seal or {})
    courier = Signer(new_secret())
    content = courier.encrypt(ROBOT.pubkey, json.dumps(sealed))
    return courier.sign(1059, content, [["p", ROBOT.pubkey]], created_at=int(time.time()) - back)


def opened(event):
    return NostrInbox(ROBOT_SECRET, None).open(event)


@asynccontextmanager
async def listening(url):
    texts = []

    async def receive(messages):
        texts.extend(each.text for each in messages)

    async with background_tasks() as tasks:
        tasks.start_soon(NostrInbox(ROBOT_SECRET, receive).follow, url)
        yield texts


def test_a_message_is_the_seals_signers_and_is_the_same_however_it_is_wrapped():
    message = opened(wrap("hunter2", id="aa" * 32))
    assert (message.sender, message.written_at, message.text) == (SENDER.pubkey, 7, "hunter2")
    assert message.id == opened(wrap("hunter2", id="bb" * 32)).id != opened(wrap("hunter2", created_at=8)).id
    assert "hunter2" not in repr(message)


@pytest.mark.parametrize(
    "flaw",
    [
        {"pubkey": VICTIM.pubkey},
        {"pubkey": VICTIM.pubkey, "seal": {"pubkey": VICTIM.pubkey}},
        {"seal": {"sig": "00" * 64}},
        {"seal_kind": 1},
        {"signer": ROBOT},
        {"kind": 7},
        {"kind": [14]},
        {"created_at": "now"},
        {"content": None},
        {"content": "x" * 30_000},
    ],
    ids=lambda flaw: " ".join(flaw),
)
def test_a_forged_or_malformed_message_is_not_believed(flaw):
    assert opened(wrap(**flaw)) is None


@pytest.mark.parametrize("inside", ["not JSON", "[" * 5000, "null", "{}", '"\\ud800"'])
def test_a_wrap_around_anything_else_is_passed_over(inside):
    assert opened(SENDER.sign(1059, SENDER.encrypt(ROBOT.pubkey, inside))) is None
    assert opened(SENDER.sign(1059, inside)) is None


async def test_backdated_wraps_are_read_from_every_page_and_after_a_lost_connection():
    async with scripted_relay(cap=3) as relay:
        relay.events += [wrap(str(number), back=2 * DAY - number) for number in range(8)]
        async with listening(relay.url) as texts:
            await until(lambda: len(texts) == 8)
            await relay.broadcast(wrap("live", back=2 * DAY))
            await until(lambda: "live" in texts)
            relay.events.append(wrap("missed", back=2 * DAY))
            await relay.hang_up()
            await until(lambda: "missed" in texts)
    assert sorted(texts) == [*"01234567", "live", "missed"]


async def test_a_full_inbox_is_read_only_so_far_and_live_messages_still_arrive(monkeypatch):
    monkeypatch.setattr(inbox, "MAX_WRAPS", 3)
    async with scripted_relay(cap=3) as relay:
        relay.events += [wrap(str(number), back=number * 10) for number in range(8)]
        async with listening(relay.url) as texts:
            await until(lambda: len(texts) == 3)
            await relay.broadcast(wrap("live"))
            await until(lambda: "live" in texts)
    assert texts == [*"012", "live"]


async def test_the_robot_authenticates_where_that_is_demanded():
    async with local_relay(require_auth=True) as url, listening(url) as texts:
        await Person().send(url, ROBOT.pubkey, "status")
        await until(lambda: texts == ["status"])


async def test_the_robot_answers_a_challenge_that_comes_with_no_refusal():
    async with scripted_relay() as relay:
        relay.noise = [json.dumps(["AUTH", "challenge"])]
        async with listening(relay.url):
            await until(lambda: list(relay.authenticated.values()) == [ROBOT.pubkey])
