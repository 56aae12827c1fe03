import re

import pytest

pytestmark = pytest.mark.sqlite_only


async def open_page(api, world, owner):
    response = await api.client.get(f"/pay/{(await world.tenant(owner.pubkey)).pay_token}")
    assert response.status_code == 200
    return response


async def test_the_page_shows_one_quote_and_paying_it_clears_the_debt(api, world, owner, invoice_id):
    page = (await open_page(api, world, owner)).text
    assert all(part in page for part in ("$5.00", "5,000 sats", "<svg", "Pay by 2027-04-02"))
    assert (await open_page(api, world, owner)).text == page
    assert world.lightning.pay_from_outside(re.search(r'href="lightning:([^"]+)"', page)[1]) == 5_000
    await world.advance(60)
    assert "nothing to pay" in (await open_page(api, world, owner)).text


async def test_without_a_rate_the_page_still_shows_the_amount(api, world, owner, invoice_id):
    world.rates.down = True
    page = (await open_page(api, world, owner)).text
    assert "$5.00" in page
    assert "not possible right now" in page
    assert "lightning:" not in page


@pytest.mark.config({"nostr.name": "<b>Relays</b>"})
async def test_the_page_keeps_text_as_text_and_its_link_to_itself(api, world, owner):
    response = await open_page(api, world, owner)
    assert "&lt;b&gt;Relays" in response.text
    assert "<b>" not in response.text
    assert response.headers["Referrer-Policy"] == "no-referrer"
    assert response.headers["Cache-Control"] == "no-store"
