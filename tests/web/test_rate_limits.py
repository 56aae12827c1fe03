import pytest

from caravel_billing.sandbox.stripe import sign
from caravel_billing.web.rate_limits import RateLimiter, client_address
from tests.web.conftest import refusal
from tests.world import WEBHOOK_SECRET

SECOND_NS = 10**9
APP = "https://app.invalid"
ONE_A_MINUTE = pytest.mark.config({"server.requests_per_minute": 1, "server.allow_origins": [APP]})


def test_a_minutes_requests_may_come_at_once_and_are_earned_back_evenly():
    allowances = RateLimiter(6)
    assert [allowances.spend("a", 0) for _ in range(8)] == [0] * 6 + [10, 10]
    assert allowances.spend("b", 0) == 0
    assert [allowances.spend("a", 10 * SECOND_NS) for _ in range(2)] == [0, 10]
    assert [allowances.spend("a", 999 * SECOND_NS) for _ in range(7)] == [0] * 6 + [10]


def test_only_the_longest_unheard_caller_is_forgotten_at_the_cap():
    allowances = RateLimiter(1, max_callers=2)
    assert [allowances.spend(caller, 0) for caller in "abacab"] == [0, 0, 60, 0, 60, 0]


@pytest.mark.parametrize(
    ("peer", "forwarded_for", "expected"),
    [
        ("203.0.113.1", ["198.51.100.1"], "203.0.113.1"),
        ("127.0.0.1", ["198.51.100.1", " 203.0.113.1"], "203.0.113.1"),
        ("::1", ["203.0.113.1:4000", "10.0.0.2"], "203.0.113.1"),
        ("::ffff:127.0.0.1", ["[2001:db8::5]:4000"], "2001:db8::/64"),
        ("172.17.0.1", ["192.168.1.7"], "192.168.1.7"),
        ("127.0.0.1", ["203.0.113.1", "unknown"], None),
        ("127.0.0.1", [""], None),
    ],
)
def test_only_a_proxy_of_our_own_is_believed_about_the_caller(peer, forwarded_for, expected):
    assert client_address(peer, forwarded_for) == expected


@ONE_A_MINUTE
async def test_behind_a_proxy_only_the_busy_address_is_refused(api):
    async def ask(forwarded_for):
        return await api.client.get("/plans", headers={"X-Forwarded-For": forwarded_for, "Origin": APP})

    assert (await ask("203.0.113.1")).status_code == 200
    refused = await ask("198.51.100.9, 203.0.113.1")
    assert refusal(refused) == (429, "rate-limited")
    assert 0 < int(refused.headers["Retry-After"]) <= 60
    assert refused.headers["Access-Control-Allow-Origin"] == APP
    assert refused.headers["Access-Control-Expose-Headers"] == "Retry-After"
    assert (await ask("203.0.113.2")).status_code == 200


@ONE_A_MINUTE
async def test_behind_a_proxy_that_names_no_address_a_busy_caller_stops_no_tenant(api, world, owner, admin):
    for caller, statuses in [(None, [401, 429]), (owner, [200, 429]), (admin, [200, 200])]:
        assert [(await api.call(caller, "GET", "/identity")).status_code for _ in range(2)] == statuses
    assert (await api.client.get(f"/pay/{(await world.tenant(owner.pubkey)).pay_token}")).status_code == 200


@ONE_A_MINUTE
async def test_webhooks_and_health_checks_are_never_refused(api):
    body = b'{"id": "evt_1", "type": "charge.succeeded", "data": {"object": {"id": "ch_1"}}}'
    headers = {"Stripe-Signature": sign(body, WEBHOOK_SECRET)}
    for _ in range(3):
        assert (await api.client.post("/stripe/webhook", content=body, headers=headers)).status_code == 200
        assert (await api.client.get("/healthz")).status_code == 200


@pytest.mark.config({"server.requests_per_minute": 0})
async def test_zero_lifts_the_limit(api):
    assert {(await api.client.get("/plans")).status_code for _ in range(700)} == {200}
