import json

import pytest

from caravel_billing.base.clock import DAY
from caravel_billing.gateways.nostr.stream import StreamEvent
from caravel_billing.operations.upkeep import pruning
from caravel_billing.store.limit_records import LimitUse
from caravel_billing.store.records import Hint, StreamRecord
from caravel_billing.store.sign_in_records import SignIn
from caravel_billing.store.transaction import Tx
from caravel_billing.store.usage_records import SeenReport, Use
from caravel_billing.store.work_records import Intent, Run, Work
from caravel_billing.stream.inbound import receive_events
from tests.core.usage.terms import CALLS, terms


@pytest.mark.both_engines
async def test_only_what_can_never_be_needed_again_is_pruned(world, monkeypatch):
    monkeypatch.setattr(pruning, "BATCH_ROWS", 2)
    now = world.clock.now()
    spent = [
        *(Hint(f"old {n}", "t", "invoice.paid", "in", 0, now - 36 * DAY) for n in range(5)),
        StreamRecord("applied", "topic", now - 101 * DAY),
        Intent("expired", "a", {}, now - 2 * DAY),
        Run("monthly", 1, 1, {}),
        Work("tenant", "idle"),
        LimitUse(1, "pdf", "t", "payer", now - DAY - 1),
        SignIn("over", "t", "browser", now - 1),
    ]
    needed = [
        Hint("still listed", "t", "invoice.paid", "in", now - 30 * DAY, now - 30 * DAY),
        Hint("unhandled", "t", "invoice.paid", "in", 0),
        StreamRecord("recent", "topic", now - 99 * DAY),
        StreamRecord("refused", "topic", 0, "No such plan.", "{}"),
        Intent("live", "b", {}, now + 1),
        LimitUse(2, "pdf", "t", "payer", now - DAY + 1),
        SignIn("live", "t", "link", now + 1),
        Run("monthly", 2, 2, {}),
        Run("other", 9, now, {}),
        Work("tenant", "due", due_at_ms=1),
        Work("tenant", "in hand", lease="l", lease_until_ms=1),
    ]
    await world.db.write(lambda tx: [tx.add(each) for each in spent + needed])
    counts = await pruning.prune(world.db)
    assert (counts.pop("notices"), counts.pop("limit_uses")) == (0, 1)
    assert counts == {"hints": 5, "stream_events": 1, "intents": 1, "runs": 1, "work": 1, "sign_ins": 1}
    assert [each for each in spent + needed if each in await world.stored(type(each))] == needed


@pytest.mark.config(terms(CALLS))
async def test_a_stream_read_again_after_the_daily_pruning_changes_nothing(world):
    tenant, at = await world.add_tenant(), world.clock.now()
    relay = {"id": "r", "tenant": tenant, "subdomain": "r", "plan": "metered"}
    bodies = [
        ("activity", {"type": "create_relay", "seq": 1, "relay": {**relay, "status": "active"}}),
        ("usage", {"reports": [{"id": "once", "relay": "r", "meter": "calls", "value": 7}]}),
        ("activity", {"type": "update_relay", "seq": 2, "relay": {**relay, "status": "active"}}),
    ]
    events = [
        StreamEvent(str(n), "", at, f"caravel/{topic}", json.dumps(body))
        for n, (topic, body) in enumerate(bodies)
    ]
    await receive_events(world.services, events)
    world.pass_without_billing(101 * DAY)
    await world.settle()
    await world.db.write(Tx.remove, SeenReport)  # as the close of a day does by now
    assert await world.stored(StreamRecord) == []
    await receive_events(world.services, events)
    assert [use.quantity for use in await world.stored(Use)] == [7]
    assert await world.activity_types("r") == ["create_relay", "update_relay"]
