from urllib.parse import quote

import pytest
from structlog.testing import capture_logs

from caravel_billing.gateways.provider import ProviderRefused, ProviderUnavailable
from caravel_billing.keys import npub
from caravel_billing.sandbox.people import Person
from caravel_billing.web import tenants
from tests.web.conftest import refusal
from tests.world import secret_of, wallet_url

ADMIN, OTHER = secret_of("admin"), secret_of("other")
APP = "https://app.invalid"

# The statuses for a stranger, another tenant, the owner and an admin.
ANYONE, SIGNED_IN, OWNER = (200, 200, 200, 200), (401, 200, 200, 200), (401, 403, 200, 200)
ACCESS = {
    "GET /healthz": ANYONE,
    "GET /pay/{token}": ANYONE,
    "POST /tenants": SIGNED_IN,
    "GET /tenants/{pubkey}": OWNER,
    "PUT /tenants/{pubkey}": OWNER,
    "POST /tenants/{pubkey}/resume": OWNER,
    "GET /tenants/{pubkey}/relays": OWNER,
    "GET /tenants/{pubkey}/invoices": OWNER,
    "GET /tenants/{pubkey}/stripe/session": OWNER,
    "GET /invoices/{id}": OWNER,
    "GET /invoices/{id}/bolt11": OWNER,
}


async def test_every_route_admits_only_those_it_should(api, world, owner, invoice_id):
    token = (await world.tenant(owner.pubkey)).pay_token
    seen = {}
    for template, methods in (await api.client.get("/openapi.json")).json()["paths"].items():
        path = template.format(pubkey=owner.pubkey, id=invoice_id, token=token)
        for method in map(str.upper, methods):
            body = {"nwc_url": ""} if method == "PUT" else None
            callers = (None, Person(OTHER), owner, Person(ADMIN))
            statuses = [(await api.call(caller, method, path, body)).status_code for caller in callers]
            seen[f"{method} {template}"] = tuple(statuses)
    assert seen == ACCESS


@pytest.mark.sqlite_only
@pytest.mark.config({"server.public_url": "https://example.invalid/billing"})
async def test_a_token_names_the_public_url_and_the_very_body(api, owner):
    path = f"/tenants/{npub(owner.pubkey)}?a=b%20c"
    assert (await api.data(owner, "GET", path))["pubkey"] == owner.pubkey
    inside = owner.authorization(f"http://inside.invalid{path}", "GET")
    assert refusal(await api.client.get(path, headers={"Authorization": inside})) == (401, "unauthorized")
    other_body = owner.authorization(api.public_url + path, "PUT", b"{}")
    swapped = await api.client.put(path, json={"nwc_url": ""}, headers={"Authorization": other_body})
    assert refusal(swapped) == (401, "unauthorized")


async def test_creating_a_tenant_is_repeatable(api, world):
    person = Person(OTHER)
    assert await api.data(person, "POST", "/tenants") == await api.data(person, "POST", "/tenants")
    assert await api.data(person, "GET", f"/tenants/{person.pubkey}") == {
        "pubkey": person.pubkey,
        "created_at": world.clock.now(),
        "nwc_is_set": False,
        "nwc_error": None,
        "stripe_customer_id": None,
        "stripe_subscription_id": None,
        "past_due_at": None,
        "pay_url": f"https://billing.invalid/pay/{(await world.tenant(person.pubkey)).pay_token}",
    }


async def test_a_wallet_is_set_and_cleared_and_never_shown(api, owner):
    path, url, secret = f"/tenants/{owner.pubkey}", wallet_url("mine"), secret_of("mine")
    bad = {
        "invalid-nwc-url": [{"nwc_url": f"https://{secret}"}, {"nwc_url": f"\ud800{secret}"}],
        "invalid-input": [{"nwc_url": [url]}, {"nwc": url}, [url], f'{{"nwc_url": "{url}'.encode(), None],
    }
    with capture_logs() as logs:
        for code, bodies in bad.items():
            for body in bodies:
                response = await api.call(owner, "PUT", path, body)
                assert refusal(response) == (422, code)
                assert secret not in response.text
        tenant = await api.data(owner, "PUT", path, {"nwc_url": url})
    assert tenant["nwc_is_set"]
    assert secret not in f"{tenant}{logs}"
    assert not (await api.data(owner, "PUT", path, {"nwc_url": ""}))["nwc_is_set"]


async def test_an_invoice_is_listed_quoted_once_and_paid(api, world, owner, invoice_id):
    (relay,) = await api.data(owner, "GET", f"/tenants/{owner.pubkey}/relays")
    assert (relay["plan"], relay["status"]) == ("basic", "active")
    (invoice,) = await api.data(owner, "GET", f"/tenants/{owner.pubkey}/invoices")
    assert (invoice["id"], invoice["status"], invoice["amount_due"]) == (invoice_id, "open", 500)
    path = f"/invoices/{invoice_id}/bolt11"
    quoted = await api.data(owner, "GET", path)
    assert quoted["amount_sats"] == 5_000
    assert await api.data(owner, "GET", path) == quoted
    world.lightning.pay_from_outside(quoted["bolt11"])
    await world.advance(60)
    assert (await api.data(owner, "GET", f"/invoices/{invoice_id}"))["status"] == "paid"
    assert refusal(await api.call(owner, "GET", path)) == (400, "invoice-not-open")


async def test_bad_requests_get_a_4xx_in_the_envelope(api, owner):
    nobody, own = f"/tenants/{Person(OTHER).pubkey}", f"/tenants/{owner.pubkey}"
    missing = [nobody, f"{nobody}/relays", f"{nobody}/invoices", f"{nobody}/stripe/session"]
    for path in [*missing, "/nowhere", "/healthz/", "/invoices/in_0", "/invoices/a%00%ff", "/pay/a%00"]:
        assert refusal(await api.call(Person(ADMIN), "GET", path)) == (404, "not-found"), path
    assert refusal(await api.call(owner, "GET", "/tenants/%00")) == (422, "invalid-pubkey")
    assert refusal(await api.call(owner, "DELETE", own)) == (405, "method-not-allowed")
    assert refusal(await api.call(owner, "PUT", own, b"[" * 100_000)) == (400, "bad-request")
    assert refusal(await api.call(owner, "PUT", own, b" " * 2**21)) == (413, "body-too-large")


@pytest.mark.sqlite_only
@pytest.mark.config({"server.allow_origins": [APP]})
async def test_the_portal_leads_back_only_to_an_allowed_origin(api, world, owner):
    path = f"/tenants/{owner.pubkey}/stripe/session?return_url="
    for url in [
        f"{APP}.other.invalid",
        f"{APP}@other.invalid",
        f"{APP}\\@x",
        f"{APP}/\n",
        f"{APP}/{'a' * 3_000}",
    ]:
        assert refusal(await api.call(owner, "GET", path + quote(url))) == (422, "invalid-return-url")
    assert await world.customer(owner.pubkey) is None
    assert (await api.data(owner, "GET", path + quote(f"{APP}/account?tab=1")))["url"].startswith("http")
    assert await world.customer(owner.pubkey) is not None


@pytest.mark.sqlite_only
@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (RuntimeError, (500, "internal-error")),
        (ProviderRefused, (502, "stripe-refused")),
        (ProviderUnavailable, (503, "stripe-unavailable")),
    ],
)
async def test_our_own_trouble_is_logged_and_not_shown(api, owner, monkeypatch, error, expected):
    async def fail(*_):
        raise error("acct_private")

    monkeypatch.setattr(tenants, "portal_url", fail)
    with capture_logs() as logs:
        response = await api.call(owner, "GET", f"/tenants/{owner.pubkey}/stripe/session")
    assert refusal(response) == expected
    assert "acct_private" not in response.text
    assert "acct_private" in str(logs)
