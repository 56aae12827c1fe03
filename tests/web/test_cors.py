import pytest

from tests.web.conftest import refusal

APP = "https://app.invalid"
ALLOWED = "Access-Control-Allow-Origin"

pytestmark = pytest.mark.config({"server.allow_origins": [APP]})


async def preflight(api, origin, method):
    headers = {
        "Origin": origin,
        "Access-Control-Request-Method": method,
        "Access-Control-Request-Headers": "authorization, content-type, idempotency-key, last-event-id",
    }
    return await api.client.options("/relays", headers=headers)


async def test_an_allowed_origin_may_use_every_method_and_header(api):
    for method in ("GET", "POST", "PUT", "DELETE"):
        response = await preflight(api, APP, method)
        assert (response.status_code, response.headers[ALLOWED]) == (200, APP)


async def test_an_allowed_origin_can_read_refusals(api):
    for status, path, body in [
        (401, "/tenants", b""),
        (404, "/nowhere", b""),
        (413, "/relays", b" " * 2**21),
    ]:
        response = await api.client.post(path, content=body, headers={"Origin": APP})
        assert (response.status_code, response.headers[ALLOWED]) == (status, APP)


async def test_any_other_origin_can_read_nothing(api):
    other = f"{APP}.other.invalid"
    assert refusal(await preflight(api, other, "GET")) == (400, "cors-refused")
    assert ALLOWED not in (await api.client.get("/plans", headers={"Origin": other})).headers
