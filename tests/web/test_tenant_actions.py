import pytest

from caravel_billing.base.clock import DAY
from caravel_billing.sandbox.people import Person
from caravel_billing.store.work_records import AdminAction
from tests.web.conftest import refusal
from tests.web.signing_in import sign_in
from tests.world import START, secret_of


@pytest.mark.config({"pages.ordering": True})
async def test_a_ban_is_previewed_made_once_and_shown_to_its_owner(api, world, browser, owner, admin):
    relay, ban = await world.add_relay(owner.pubkey), {"reason": "<b>Spam</b>"}
    path, key = f"/relays/{relay}", {"Idempotency-Key": "first"}
    assert "is banned" in (await api.data(admin, "POST", f"{path}/ban?dry_run=true", ban))["description"]
    assert await world.status(relay) == "active"
    banned = (await api.call(admin, "POST", f"{path}/ban", ban, key)).json()["data"]
    assert (banned["status"], banned["banned"]) == ("inactive", True)
    assert refusal(await api.call(owner, "POST", f"{path}/reactivate")) == (400, "relay-is-banned")
    page = await sign_in(api, browser, owner)
    shown = await page.read()
    assert ("Banned" in shown, "<b>Spam</b>" in shown, "Switch on" in shown) == (True, True, False)
    assert (await page.send(action="on", subject=relay)).status_code == 400

    await api.data(admin, "POST", f"{path}/unban")
    assert (await api.call(admin, "POST", f"{path}/ban", ban, key)).json()["data"]["banned"] is False
    assert [each.action for each in await world.stored(AdminAction)] == ["ban_relay", "unban_relay"]


async def test_after_a_transfer_the_old_key_link_and_sign_in_reach_nothing(api, world, browser, owner, admin):
    relay, new = await world.add_relay(owner.pubkey), Person(secret_of("new"))
    path = f"/tenants/{owner.pubkey}"
    link = (await api.data(admin, "POST", f"{path}/grace", {"until": START + 3 * DAY}))["pay_url"]
    page = await sign_in(api, browser, owner)
    assert relay in await page.read()
    await api.data(new, "POST", "/tenants")
    for _ in range(2):
        moved = await api.data(admin, "POST", f"{path}/transfer", {"to": new.pubkey})
        assert (moved["pubkey"], moved["grace_until"]) == (new.pubkey, START + 3 * DAY)
    assert [(await browser.get(each)).status_code for each in (link, moved["pay_url"])] == [404, 200]
    assert relay not in await page.read()
    assert refusal(await api.call(owner, "GET", f"/relays/{relay}"))[0] == 403
    assert refusal(await api.call(owner, "POST", "/tenants")) == (422, "key-transferred")
    assert relay in await (await sign_in(api, browser, new)).read()
