from caravel_billing.store.work_records import AdminAction
from tests.world import wallet_url


async def test_only_an_admins_changes_to_anothers_things_are_logged_and_never_a_body(
    api, world, owner, admin
):
    relay, path = await world.add_relay(owner.pubkey), f"/tenants/{owner.pubkey}"
    await api.data(owner, "POST", f"{path}/pay-link")
    await api.data(admin, "GET", path)
    assert (await api.call(admin, "PUT", f"/relays/{relay}", {"plan": "none"})).is_client_error
    await api.data(admin, "PUT", path, {"nwc_url": wallet_url("theirs")})
    await api.data(admin, "POST", f"/relays/{relay}/deactivate")
    assert [(each.admin, each.action, each.details) for each in await world.stored(AdminAction)] == [
        (admin.pubkey, "update_tenant", {"tenant": owner.pubkey, "path": path}),
        (admin.pubkey, "deactivate_relay", {"tenant": owner.pubkey, "path": f"/relays/{relay}/deactivate"}),
    ]
