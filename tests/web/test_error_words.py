"""A refusal names the field, the kind of value that came and what is wanted, and never the value."""

import re

import pytest

from tests.web.conftest import refusal

SECRET = "c0ffee" * 10


@pytest.mark.parametrize(
    ("method", "path", "body", "sentence"),
    [
        ("POST", "/relays", [SECRET], "The body must be an object, not a list."),
        ("POST", "/relays", None, "The body is missing."),
        ("POST", "/relays", {"plan": 5}, "subdomain is missing. plan must be text, not a whole number."),
        ("GET", f"/relays?limit={SECRET}", None, "limit must be a whole number, not text."),
        ("GET", "/relays?limit=0", None, "limit must be at least 1."),
        ("PUT", "/tenants/{}", {"interval": SECRET}, "interval must be 'month' or 'year'."),
        ("PUT", "/tenants/{}", {"nwc_url": {"url": SECRET}}, "nwc_url must be text, not an object."),
        (
            "POST",
            "/tenants/{}/deposits",
            {"amount": 1.5},
            "amount must be a whole number, not a number with a point.",
        ),
        ("POST", "/tenants/{}/deposits", {"amount": None}, "amount must be a whole number, not null."),
        ("POST", "/tenants/{}/gifts", {"amount": 1, "reason": "x"}, "Idempotency-Key is missing."),
        ("POST", "/usage", {"reports": SECRET}, "reports must be a list, not text."),
    ],
)
async def test_a_malformed_request_is_explained(api, admin, owner, method, path, body, sentence):
    answer = await api.call(admin, method, path.format(owner.pubkey), body)
    assert (refusal(answer), answer.json()["error"]) == ((422, "invalid-input"), sentence)


async def test_a_refused_report_is_explained_without_a_key_that_may_be_a_secret(api, admin):
    report = {"id": "a\n", "relay": "r", "meter": "m", "value": True, "breakdown": {SECRET: -1}}
    (refused,) = (await api.data(admin, "POST", "/usage", {"reports": [report]}))["refused"]
    assert refused["reason"] == (
        "id must hold no control character. value must be a whole number, not true or false. "
        "breakdown.c0ffee... must be at least 0."
    )


async def test_the_openapi_document_has_nothing_that_generators_choke_on(api):
    document = (await api.client.get("/openapi.json")).json()

    def objects(part):
        yield from [part] * isinstance(part, dict)
        for each in part.values() if isinstance(part, dict) else part if isinstance(part, list) else ():
            yield from objects(each)

    found = list(objects(document))
    bounds = [
        x[name] for x in found for name in ("minimum", "maximum") if name in x and x["type"] == "integer"
    ]
    assert (set(map(type, bounds)), max(bounds)) == ({int}, 2**56)
    (pattern,) = {each["pattern"] for each in found if "pattern" in each}
    assert [bool(re.search(pattern, text)) for text in ("pizza é", "a\x00b", "a\x85b")] == [
        True,
        False,
        False,
    ]
    failures = {
        tuple(each["responses"]["default"]["content"])
        for each in found
        if "default" in each.get("responses", {})
    }
    assert failures == {("application/json",)}
