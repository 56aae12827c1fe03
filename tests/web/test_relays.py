from caravel_billing.base.keys import npub
from tests.web.conftest import refusal

PIZZA = {"subdomain": "pizza", "plan": "basic"}


async def create(api, person, **fields):
    response = await api.call(person, "POST", "/relays", PIZZA | fields)
    assert response.status_code == 201, response.text
    return response.json()["data"]


async def test_a_relay_is_the_signers_and_is_billed_whatever_else_was_sent(api, world, owner):
    relay = await create(api, owner, info_name="Pizza", status="delinquent", synced=True)
    assert relay == {
        "id": relay["id"],
        "tenant": owner.pubkey,
        "subdomain": "pizza",
        "plan": "basic",
        "status": "active",
        "stripe_subscription_item_id": None,
        "synced": False,
        "sync_error": None,
        "banned": False,
        "ban_reason": None,
    }
    await world.advance(2)
    assert await world.quantities(owner.pubkey) == {500: 1}


async def test_an_admin_creates_a_relay_for_a_tenant(api, owner, admin):
    assert (await create(api, admin, tenant=npub(owner.pubkey)))["tenant"] == owner.pubkey


async def test_a_bad_plan_or_subdomain_has_its_own_code(api, owner):
    await create(api, owner)
    other = await create(api, owner, subdomain="pasta")
    for fields, code in [
        ({"subdomain": "new", "plan": "gold"}, "invalid-plan"),
        ({"subdomain": "a b", "plan": "free"}, "invalid-subdomain"),
        ({"subdomain": "Pizza", "plan": "free"}, "subdomain-exists"),
    ]:
        assert refusal(await api.call(owner, "POST", "/relays", fields)) == (422, code)
        assert refusal(await api.call(owner, "PUT", f"/relays/{other['id']}", fields)) == (422, code)


async def test_put_changes_only_the_fields_that_it_names(api, owner, admin):
    path = f"/relays/{(await create(api, owner))['id']}"
    synced = await api.data(admin, "POST", f"{path}/sync", {"error": None})
    assert synced["synced"]
    assert await api.data(owner, "PUT", path, {"tenant": admin.pubkey, "status": "inactive"}) == synced
    changed = await api.data(owner, "PUT", path, {"plan": "growth"})
    assert changed == synced | {"plan": "growth", "synced": False}


async def test_switching_and_syncing_enter_the_history_newest_first(api, owner, admin):
    path = f"/relays/{(await create(api, owner))['id']}"
    assert refusal(await api.call(owner, "POST", f"{path}/reactivate")) == (400, "relay-is-active")
    assert (await api.data(owner, "POST", f"{path}/deactivate"))["status"] == "inactive"
    assert refusal(await api.call(owner, "POST", f"{path}/deactivate")) == (400, "relay-is-inactive")
    assert (await api.data(owner, "POST", f"{path}/reactivate"))["status"] == "active"
    assert (await api.data(admin, "POST", f"{path}/sync", {"error": "Full."}))["sync_error"] == "Full."
    history = (await api.data(owner, "GET", f"{path}/activity"))["activity"]
    types = [each["activity_type"] for each in history]
    assert types == ["fail_relay_sync", "activate_relay", "deactivate_relay", "create_relay"]
    assert set(history[0]) == {"id", "tenant", "created_at", "activity_type", "resource_type", "resource_id"}
