from dataclasses import replace

import pytest

from caravel_billing.store.records import Invoice
from tests.web.conftest import refusal

pytestmark = pytest.mark.both_engines


async def walk(api, person, path, limit):
    """The list in one piece, once it is seen to be the same page by page."""

    async def read(query):
        data = await api.data(person, "GET", path + query)
        return data["activity"] if isinstance(data, dict) else data

    whole, cursor = await read(""), ""
    for start in range(0, len(whole), limit):
        page = await read(f"?limit={limit}&after={cursor}")
        assert page == whole[start : start + limit]
        cursor = page[-1].get("id") or page[-1]["pubkey"]
    assert await read(f"?after={cursor}") == []
    return whole


async def test_250_invoices_come_whole_or_in_pages_while_stripe_is_down(api, world, owner, invoice_id):
    def add_older(tx):
        first = tx.get(Invoice, invoice_id)
        # Seven share each second, so pages end in the middle of a tie.
        tx.add(*(replace(first, id=f"in_{n}", created_at=n // 7, period_start=n // 7) for n in range(249)))
        tx.add(replace(first, id="in_draft", status="draft"))

    await world.db.write(add_older)
    world.stripe_line.down = True
    invoices = await walk(api, owner, f"/tenants/{owner.pubkey}/invoices", 100)
    assert len({each["id"] for each in invoices}) == len(invoices) == 250
    starts = [each["period_start"] for each in invoices]
    assert starts == sorted(starts, reverse=True)
    assert await api.data(owner, "GET", f"/invoices/{invoice_id}") == invoices[0]


async def test_every_list_pages_alike_and_asks_stripe_nothing(api, world, owner, admin):
    for _ in range(3):
        await world.add_tenant()
        relay = await world.add_relay(owner.pubkey, "free")
    await world.switch_off(relay)
    await world.switch_on(relay)
    requests = len(world.stripe.requests)
    lists = ["/plans", "/tenants", "/relays", f"/tenants/{owner.pubkey}/relays", f"/relays/{relay}/activity"]
    for path in [*lists, "/activity"]:
        assert len(await walk(api, admin, path, 2)) >= 3
        assert refusal(await api.call(admin, "GET", f"{path}?after=nothing")) == (422, "invalid-cursor")
        assert refusal(await api.call(admin, "GET", f"{path}?limit=0")) == (422, "invalid-input")
    assert len(world.stripe.requests) == requests


async def test_another_tenants_row_is_no_cursor(api, world, owner):
    theirs = await world.add_relay(await world.add_tenant(), "free")
    response = await api.call(owner, "GET", f"/tenants/{owner.pubkey}/relays?after={theirs}")
    assert refusal(response) == (422, "invalid-cursor")
