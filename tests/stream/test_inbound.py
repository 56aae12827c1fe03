import json

import pytest

from caravel_billing.base.keys import npub, pubkey_of
from caravel_billing.gateways.nostr.stream import StreamEvent
from caravel_billing.sandbox.relay import local_relay
from caravel_billing.store.database import DatabaseUnavailable
from caravel_billing.store.records import Activity, Relay, StreamRecord
from caravel_billing.store.work_records import Setting
from caravel_billing.stream import topics
from caravel_billing.stream.inbound import receive_events
from tests.gateways.scripted_relay import dead_relay

TOPIC = "caravel/activity"
TENANT = pubkey_of("33" * 32)


def state(id="r1", **changes):
    return {
        "id": id,
        "tenant": TENANT,
        "subdomain": f"pizza-{id}",
        "plan": "basic",
        "status": "active",
    } | changes


def text(relay=None, **changes):
    return json.dumps({"type": "create_relay", "seq": 1, "relay": relay or state()} | changes)


def event(number, text, *, topic=TOPIC, created_at=1_766_318_400):
    return StreamEvent(f"{number:064x}", "author", created_at, topic, text)


async def history(link):
    return [entry.activity_type for entry in await link.stored(Activity) if entry.resource_type == "relay"]


async def test_2000_events_published_while_down_all_arrive_and_a_restart_repeats_none(link):
    await link.platform().publish_many(
        {"type": "update_relay", "relay": state(f"r{n % 500}", plan="growth" if n >= 1_500 else "basic")}
        for n in range(2_000)
    )
    await link.catch_up()
    assert [relay.plan for relay in await link.stored(Relay)] == ["growth"] * 500
    assert len(await history(link)) == 2_000
    await link.catch_up()
    assert len(await history(link)) == 2_000


async def test_an_unlisted_author_is_ignored_and_bad_events_stop_no_live_one(link):
    async with link.following() as caught_up:
        await caught_up.wait()
        await link.platform(secret="44" * 32).publish("create_relay", state("stranger"))
        await link.platform().publish_raw(TOPIC, "{not json")
        await link.platform().publish("create_relay", state("gilded", plan="gold"))
        await link.platform().publish("create_relay", state("good"))
        await link.until_stored(StreamRecord, 3)
    assert [relay.id for relay in await link.stored(Relay)] == ["good"]
    assert sorted(bool(record.error) for record in await link.stored(StreamRecord)) == [False, True, True]


async def test_every_nostr_relay_is_read_under_its_own_cursor(link):
    async with local_relay(require_auth=True) as second:
        await link.platform().publish("create_relay", state("a"))
        await link.platform(url=second).publish("create_relay", state("b"))
        await link.over(*link.urls, second).catch_up()
    assert [relay.id for relay in await link.stored(Relay)] == ["a", "b"]
    assert sum(setting.name.startswith("stream_cursor") for setting in await link.stored(Setting)) == 2


async def test_a_dead_nostr_relay_stops_no_other_but_is_not_caught_up(link):
    await link.platform().publish("create_relay", state())
    settings = len(await link.stored(Setting))
    async with dead_relay() as dead, link.over(dead, *link.urls).following() as caught_up:
        await link.until_stored(Setting, settings + 1)
        assert len(await link.stored(Relay)) == 1
        assert not caught_up.is_set()


async def test_no_nostr_relays_are_caught_up_at_once(link):
    await link.over().catch_up()
    assert await link.stored(StreamRecord) == []


REFUSED = {
    "not JSON": ("{", "not valid JSON"),
    "not an object": ("[]", "object"),
    "nested deeply": ("[" * 30_000, "not valid JSON"),
    "half a surrogate pair": (text(error="\ud800"), "not valid JSON"),
    "unknown type": (text(type="delete_relay"), "type"),
    "seq as a boolean": (text(seq=True), "seq"),
    "negative seq": (text(seq=-1), "seq"),
    "huge seq": (text(seq=10**30), "seq"),
    "huge time": (text(at=2**63), "at"),
    "billing's own status": (text(state(status="delinquent")), "relay.status"),
    "NUL in the id": (text(state("a\0b")), "relay.id"),
    "long id": (text(state("a" * 10_000)), "relay.id"),
    "bad tenant": (text(state(tenant="nobody")), "pubkey"),
    "unknown plan": (text(state(plan="gold")), "plan"),
    "undecryptable": (None, "NIP-44"),
}


async def test_a_refused_event_is_kept_with_its_text_and_reason(link):
    bad = [event(number, sent) for number, (sent, _) in enumerate(REFUSED.values())]
    await receive_events(link.services, [*bad, event(99, text(state("good")))])
    *kept, good = await link.stored(StreamRecord)
    for (case, (sent, reason)), record in zip(REFUSED.items(), kept, strict=True):
        assert record.text == sent, case
        assert reason in record.error, case
    assert (good.text, good.error) == (None, None)
    assert [relay.id for relay in await link.stored(Relay)] == ["good"]


async def test_text_that_postgresql_cannot_hold_is_stored_without_it(link):
    failed = text(type="fail_relay_sync", error="disk\0full")
    await receive_events(
        link.services, [event(1, "a\0b", topic="c\0d"), event(2, failed, created_at=2**64 - 1)]
    )
    unknown, _ = await link.stored(StreamRecord)
    assert (unknown.text, unknown.topic) == ("a\ufffdb", "c\ufffdd")
    assert "d tag" in unknown.error
    assert [relay.sync_error for relay in await link.stored(Relay)] == ["disk\ufffdfull"]


async def test_one_seconds_events_enter_the_history_once_and_by_seq(link):
    created = event(2, text(state(tenant=npub(TENANT), colour="red")))
    switched_off = event(1, text(state(status="inactive"), type="deactivate_relay", seq=2))
    await receive_events(link.services, [switched_off, created, created])
    await receive_events(link.services, [created])
    assert await history(link) == ["create_relay", "deactivate_relay"]
    assert [(relay.tenant, relay.status) for relay in await link.stored(Relay)] == [(TENANT, "inactive")]


def failing_after_writing(monkeypatch, error):
    report_relay = topics.report_relay

    def fail(tx, config, report):
        report_relay(tx, config, report)
        if report.id == "b":
            raise error

    monkeypatch.setattr(topics, "report_relay", fail)
    return [event(number, text(state(id))) for number, id in enumerate("abc")]


async def test_an_event_that_sets_off_a_fault_is_undone_and_kept(link, monkeypatch):
    await receive_events(link.services, failing_after_writing(monkeypatch, KeyError()))
    assert [relay.id for relay in await link.stored(Relay)] == ["a", "c"]
    assert [record.error for record in await link.stored(StreamRecord)] == [
        None,
        "Unexpected KeyError.",
        None,
    ]


async def test_a_database_failure_leaves_events_to_be_read_again(link, monkeypatch):
    with pytest.raises(DatabaseUnavailable):
        await receive_events(link.services, failing_after_writing(monkeypatch, DatabaseUnavailable("Down.")))
    assert await link.stored(StreamRecord) == []
