import re
from urllib.parse import quote, unquote

import pytest
from structlog.testing import capture_logs

from caravel_billing.base.keys import npub
from caravel_billing.gateways.stripe.values import StripeRefused, StripeUnavailable
from caravel_billing.sandbox.people import Person
from caravel_billing.store.records import Tenant
from caravel_billing.web import tenants
from tests.stories import suspended
from tests.web.conftest import refusal
from tests.world import secret_of, wallet_url

ADMIN, OTHER = secret_of("admin"), secret_of("other")
APP = "https://app.invalid"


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
        "grace_until": None,
        "suspended_at": None,
        "suspension_cause": None,
        "unreachable": False,
        "interval": "month",
        "trial_ends_at": None,
        "tax_exemption": None,
        "billing_name": None,
        "billing_address": None,
        "tax_id": None,
        "pay_url": f"https://billing.invalid/pay/{(await world.tenant(person.pubkey)).pay_token}",
    }


async def test_a_wallet_is_set_and_cleared_and_never_shown(api, owner):
    path, url, secret = f"/tenants/{owner.pubkey}", wallet_url("mine"), secret_of("mine")
    bad = {
        "invalid-nwc-url": [{"nwc_url": f"https://{secret}"}, {"nwc_url": f"\ud800{secret}"}],
        "invalid-input": [{"nwc_url": [url]}, [url], f'{{"nwc_url": "{url}'.encode(), None],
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
    for unrelated in ({}, {"nwc_url": None}, {"nwc": "", "pubkey": "x"}):
        assert await api.data(owner, "PUT", path, unrelated) == tenant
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
    for path in [*missing, "/nowhere", "/healthz/", "/invoices/in_0", "/invoices/a%00%ff", "/relays/a%00"]:
        assert refusal(await api.call(Person(ADMIN), "GET", path)) == (404, "not-found"), path
    assert refusal(await api.call(owner, "GET", "/tenants/%00")) == (422, "invalid-pubkey")
    assert refusal(await api.call(owner, "DELETE", own)) == (405, "method-not-allowed")
    assert "not valid JSON, from character 6" in (await api.call(owner, "PUT", own, b'{"a": }')).text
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
        (StripeRefused, (502, "stripe-refused")),
        (StripeUnavailable, (503, "stripe-unavailable")),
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


@pytest.mark.parametrize(
    "respell",
    [
        lambda url: url.replace("connect://", "connect:"),
        lambda url: url.replace("nostr+", "nostr"),
        lambda url: unquote(url).replace("&", "&amp;"),
        lambda url: f' "{url.upper()}"\n',
        lambda url: f"{url}&lud16=\ud800\x00",
    ],
)
async def test_a_wallet_is_taken_as_people_paste_it(api, owner, respell):
    body = {"nwc_url": respell(wallet_url("mine"))}
    assert (await api.data(owner, "PUT", f"/tenants/{owner.pubkey}", body))["nwc_is_set"]


async def test_a_bad_wallet_url_is_told_what_it_lacks(api, owner):
    url = wallet_url("mine")
    for bad, cause in [
        (url[:-1], "cut short"),
        (url.partition("&")[0], "no secret="),
        (url[3:], "start with"),
    ]:
        response = await api.call(owner, "PUT", f"/tenants/{owner.pubkey}", {"nwc_url": bad})
        assert refusal(response) == (422, "invalid-nwc-url")
        assert cause in response.json()["error"]


async def test_setting_a_wallet_collects_what_is_open_at_once(api, world, owner, invoice_id):
    wallet = world.lightning.add_wallet(10_000, "ok")
    world.tenant_wallets.ids_by_url[wallet_url("mine")] = wallet.id
    await api.data(owner, "PUT", f"/tenants/{owner.pubkey}", {"nwc_url": wallet_url("mine")})
    await world.advance(2)
    assert (await api.data(owner, "GET", f"/invoices/{invoice_id}"))["status"] == "paid"
    assert world.sats_received == 5_000


@pytest.mark.config({"plans": [{"id": "pro", "amount": 900, "features": {"members": 10, "amount": 1}}]})
async def test_a_plan_shows_its_features_beside_its_own_fields(api):
    plan = {"id": "pro", "name": "Pro", "amount": 900, "stripe_price_id": None, "members": 10}
    plan |= {"yearly_amount": None, "trial": None}
    assert await api.data(None, "GET", "/plans") == [plan]
    assert await api.data(None, "GET", "/plans/pro") == plan
    assert refusal(await api.call(None, "GET", "/plans/free")) == (404, "not-found")


async def test_identity_says_who_is_an_admin(api, owner):
    assert await api.data(owner, "GET", "/identity") == {"pubkey": owner.pubkey, "is_admin": False}
    assert (await api.data(Person(ADMIN), "GET", "/identity"))["is_admin"]


async def test_a_suspended_tenant_is_shown_why_and_cannot_switch_relays(api, world):
    tenant, relay = await suspended(world)
    await world.db.write(lambda tx: tx.change(Tenant, tenant, unreachable_since=tx.now))
    shown = await api.data(Person(ADMIN), "GET", f"/tenants/{tenant}")
    assert shown["suspended_at"] > shown["past_due_at"]
    assert (shown["suspension_cause"], shown["unreachable"]) == ("overdue", True)
    for verb in ("deactivate", "reactivate"):
        response = await api.call(Person(ADMIN), "POST", f"/relays/{relay}/{verb}")
        assert refusal(response) == (400, "relay-is-delinquent")


async def test_the_openapi_document_describes_only_what_is_sent(api):
    response = await api.client.get("/openapi.json")
    document = response.json()
    assert set(re.findall(r'"#/components/schemas/([^"]+)"', response.text)) <= set(
        document["components"]["schemas"]
    )
    assert "ValidationError" not in response.text
    paths = document["paths"]
    assert set(paths["/relays"]["post"]["responses"]) == {"201", "default"}
    assert set(paths["/activity"]["get"]["responses"]["200"]["content"]) == {
        "application/json",
        "text/event-stream",
    }
    names = [operation["operationId"] for methods in paths.values() for operation in methods.values()]
    assert len(names) == len(set(names))
