import pytest

from caravel_billing.core.tenants import security_log
from caravel_billing.store.database import DatabaseUnavailable
from caravel_billing.store.work_records import AdminAction
from tests.world import wallet_url


async def test_only_an_admins_changes_are_logged_and_never_a_body(api, world, owner, admin):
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


@pytest.mark.both_engines
async def test_a_change_whose_line_cannot_be_stored_is_not_made(api, world, owner, admin, monkeypatch):
    relay, card = await world.add_relay(owner.pubkey), await world.add_card(owner.pubkey)
    path = f"/tenants/{owner.pubkey}"

    def refuse(*_args, **_details):
        raise DatabaseUnavailable("The disk is full.")

    monkeypatch.setattr(security_log, "record", refuse)
    for request in (
        ("POST", f"/relays/{relay}/deactivate"),
        ("POST", f"/relays/{relay}/ban", {"reason": "Spam"}),
        ("PUT", path, {"nwc_url": wallet_url("theirs"), "billing_name": "Pizza Ltd"}),
        ("DELETE", f"{path}/cards/{card}"),
    ):
        assert (await api.call(admin, *request)).status_code == 503
    tenant, cards = await api.data(owner, "GET", path), await api.data(owner, "GET", f"{path}/cards")
    assert (await world.status(relay), tenant["nwc_is_set"], tenant["billing_name"]) == (
        "active",
        False,
        None,
    )
    assert [each["id"] for each in cards] == [card]
