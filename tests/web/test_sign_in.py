"""Signing in with a nostr key."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from caravel_billing.base.clock import DAY, HOUR, MINUTE
from caravel_billing.base.keys import npub
from caravel_billing.base.logs import scrub
from caravel_billing.core.tenants import sign_ins
from caravel_billing.sandbox.people import Person
from caravel_billing.store.records import Relay, Tenant
from caravel_billing.store.sign_in_records import SignIn
from caravel_billing.web.app import build_app
from caravel_billing.web.pages.sessions import token_in
from tests.web.conftest import Api
from tests.web.signing_in import link_for, new_browser, sign_in
from tests.web.visiting import words

pytestmark = pytest.mark.config({"pages.ordering": True})


async def is_signed_in(browser):
    return "Signed in as" in words(await browser.get("/account"))


@pytest.mark.both_engines
async def test_a_preview_spends_no_link_and_a_used_one_signs_nobody_in(api, browser, owner):
    link = await link_for(api, owner)
    for _ in range(2):
        assert (await browser.head(link)).status_code == 200
        assert npub(owner.pubkey) in words(await browser.get(link))
    assert not await is_signed_in(browser)
    assert npub(owner.pubkey) in words(await browser.post(link, follow_redirects=True))
    async with new_browser(api) as other:
        assert (await other.post(link)).status_code == 404
        assert "has been used" in words(await other.get(link))
        assert not await is_signed_in(other)


async def test_a_link_lasts_ten_minutes(api, browser, world, owner):
    first, second = await link_for(api, owner), await link_for(api, owner)
    await world.advance(10 * MINUTE - 1)
    assert (await browser.post(first)).status_code == 303
    await world.advance(1)
    assert (await browser.post(second)).status_code == 404


@pytest.mark.parametrize(("who", "seconds"), [("tenant", 30 * DAY), ("admin", 12 * HOUR)])
async def test_a_sign_in_expires(api, browser, world, owner, admin, who, seconds):
    await sign_in(api, browser, admin if who == "admin" else owner)
    await world.advance(seconds - 1)
    assert await is_signed_in(browser)
    await world.advance(1)
    assert not await is_signed_in(browser)


async def test_no_token_is_stored_and_a_link_is_no_cookie(api, browser, world, owner):
    token = (await link_for(api, owner)).rpartition("/")[2]
    browser.cookies["__Host-caravel_sign_in"] = token
    assert not await is_signed_in(browser)
    browser.cookies.clear()
    await sign_in(api, browser, owner)
    (cookie,) = browser.cookies.values()
    stored = repr(await world.stored(SignIn))
    assert (token in stored, cookie in stored) == (False, False)
    assert (await browser.post(f"/login/{cookie}")).status_code == 404
    assert token not in scrub(f"https://billing.invalid/login/{token}")


async def test_another_daemon_knows_the_sign_in(api, browser, world, owner):
    await sign_in(api, browser, owner)
    await world.restart()
    async with new_browser(Api(build_app(world.services), None, api.public_url)) as other:
        other.cookies = browser.cookies
        assert await is_signed_in(other)


@pytest.mark.parametrize(
    ("name", "is_secure"),
    [
        ("__Host-caravel_sign_in", True),
        pytest.param(
            "caravel_sign_in", False, marks=pytest.mark.config({"server.public_url": "http://b.invalid"})
        ),
    ],
)
async def test_the_cookie_is_secure_exactly_over_https(api, browser, owner, name, is_secure):
    answer = await browser.post(await link_for(api, owner), headers={"Origin": api.public_url})
    cookie = answer.headers["set-cookie"]
    assert (cookie.startswith(f"{name}="), "Secure" in cookie, "HttpOnly" in cookie) == (
        True,
        is_secure,
        True,
    )
    assert (await browser.get("/account")).headers["Referrer-Policy"] == "same-origin"


@pytest.mark.parametrize("origin", ["https://pizza.billing.invalid", "http://billing.invalid", "null", None])
async def test_a_form_from_anywhere_else_is_refused(api, browser, world, owner, origin):
    page, link = await sign_in(api, browser, owner), await link_for(api, owner)
    del browser.headers["Origin"]
    browser.headers.update({"Origin": origin} if origin else {})
    assert (await page.send(action="order", subject="pizza", plan="free", shown="0 0 0 0")).status_code == 403
    assert (await page.send(action="sign_out")).status_code == 403
    assert (await browser.post(link)).status_code == 403
    assert (await world.stored(Relay), (await browser.get(link)).status_code) == ([], 200)


async def test_sign_ins_can_be_ended_one_by_one_or_all_at_once(api, browser, owner):
    async with new_browser(api) as phone:
        await sign_in(api, phone, owner)
        page = await sign_in(api, browser, owner)
        stolen = dict(browser.cookies)
        await page.send(action="sign_out")
        browser.cookies.update(stolen)
        assert (await is_signed_in(browser), await is_signed_in(phone)) == (False, True)
        browser.cookies.clear()
        await (await sign_in(api, browser, owner)).send(action="sign_out_everywhere")
        assert not await is_signed_in(phone)
        await sign_in(api, phone, owner)
        link = await link_for(api, owner)
        assert await api.data(owner, "DELETE", f"/tenants/{owner.pubkey}/sign-ins") == {"ended": 2}
        assert (await is_signed_in(phone), (await phone.post(link)).status_code) == (False, 404)


async def test_a_stranger_who_signs_in_stores_little(api, browser, world):
    stranger = Person()
    await sign_in(api, browser, stranger)
    for _ in range(30):
        await link_for(api, stranger)
    assert await is_signed_in(browser)
    assert (await world.stored(Tenant), len(await world.stored(SignIn))) == ([], sign_ins.MAX_PER_KEY + 1)


async def test_a_cookie_opens_no_json_route(api, browser, admin):
    await sign_in(api, browser, admin)
    assert (await browser.get("/tenants")).status_code == 401


@settings(derandomize=True, deadline=None)
@given(st.lists(st.text().filter(lambda text: "ours" not in text)), st.integers(0, 2), st.randoms())
def test_only_one_whole_cookie_of_ours_counts(others, count, random):
    parts = [*others, *[f"ours={'a' * 64}"] * count]
    random.shuffle(parts)
    assert token_in("; ".join(parts), "ours") == ("a" * 64 if count == 1 else None)
