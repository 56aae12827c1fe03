import pytest

from caravel_billing.sandbox.people import Person
from tests.web.conftest import refusal
from tests.world import BAD_CARD, GOOD_CARD, secret_of

pytestmark = pytest.mark.sqlite_only

RESTS = "pm_card_doNotTryAgain"


class Cards:
    def __init__(self, api, world, person):
        self.api, self.world, self.person = api, world, person

    async def call(self, method, path="", body=None):
        return await self.api.call(self.person, method, f"/tenants/{self.person.pubkey}/cards{path}", body)

    async def do(self, method, path="", body=None):
        data = await self.api.data(self.person, method, f"/tenants/{self.person.pubkey}/cards{path}", body)
        await self.world.advance(2)
        return data

    async def add(self, token=GOOD_CARD):
        return (await self.do("POST", body={"payment_method": token}))["id"]

    async def defaults(self):
        return [(card["id"], card["is_default"]) for card in await self.do("GET")]

    async def charges(self, query=""):
        return await self.api.data(self.person, "GET", f"/tenants/{self.person.pubkey}/charges{query}")

    async def tries(self):
        return [charge["status"] for charge in await self.world.charges(self.person.pubkey)]


@pytest.fixture
def cards(api, world, owner):
    return Cards(api, world, owner)


async def test_a_tenant_without_a_customer_has_empty_lists_and_costs_no_call(world, cards):
    await world.settle()
    since = len(world.stripe.requests)
    assert ((await cards.call("GET")).json()["data"], await cards.charges()) == ([], [])
    assert world.stripe.requests[since:] == []


async def test_the_first_card_is_the_default_and_the_newest_takes_over(world, cards):
    world.drop_webhooks = True
    first, second, third = [await cards.add() for _ in range(3)]
    assert await cards.defaults() == [(third, False), (second, False), (first, True)]
    await cards.do("DELETE", f"/{first}")
    assert await cards.defaults() == [(third, True), (second, False)]
    assert refusal(await cards.call("POST", body={"payment_method": first})) == (422, "invalid-card")


@pytest.mark.parametrize("lost", [False, True])
async def test_each_change_of_card_starts_one_round_whenever_its_webhook_comes(
    world, cards, invoice_id, lost
):
    world.drop_webhooks = lost
    bad = await cards.add(BAD_CARD)
    await cards.add(bad)
    assert await cards.tries() == ["failed"]
    await cards.do("DELETE", f"/{await cards.add()}")
    for body in world.dropped_webhooks:
        await world.deliver(body)
    await world.advance(2)
    assert await cards.tries() == ["failed"] * 2
    await cards.do("POST", f"/{await cards.add()}/default")
    assert await cards.tries() == ["failed"] * 3 + ["succeeded"]


async def test_a_resting_card_stays_resting_when_made_the_default(cards, invoice_id):
    resting = await cards.add(RESTS)
    await cards.add(RESTS)
    await cards.do("POST", f"/{resting}/default")
    assert await cards.tries() == ["failed"] * 2


async def test_checkout_saves_a_card_that_pays_what_is_open(world, cards, invoice_id):
    elsewhere = await cards.call("POST", body={"return_url": "https://elsewhere.invalid/"})
    assert refusal(elsewhere) == (422, "invalid-return-url")
    assert (await cards.do("POST"))["url"]
    back = "https://billing.invalid/back"
    url = (await cards.do("POST", body={"return_url": back}))["url"]
    session = world.stripe.complete_checkout(url.rpartition("/")[2])
    assert (session["mode"], session["success_url"], session["cancel_url"]) == ("setup", back, back)
    await world.advance(2)
    assert ([card["is_default"] for card in await cards.do("GET")], world.paid_in_all) == ([True], 500)


async def test_another_tenants_card_is_out_of_reach(api, world, cards):
    theirs = await cards.add()
    other = Cards(api, world, Person(secret_of("other")))
    await world.commands.create_tenant(other.person.pubkey)
    for _ in ("without a customer", "with one"):
        since = len(world.stripe.requests)
        for response in (
            await other.call("DELETE", f"/{theirs}"),
            await other.call("POST", f"/{theirs}/default"),
            await other.call("POST", body={"payment_method": theirs}),
        ):
            assert refusal(response) == (404, "not-found")
        assert world.stripe_writes(since) == []
        await other.add()
    assert await cards.defaults() == [(theirs, True)]


@pytest.mark.parametrize("text", ["", "..", "../customers", "pm_1/detach", "pm_1?a=b", "pm_1#", "pm_1\n"])
async def test_text_that_is_no_id_never_reaches_stripe(world, cards, text):
    since = len(world.stripe.requests)
    assert refusal(await cards.call("POST", body={"payment_method": text})) == (404, "not-found")
    assert world.stripe.requests[since:] == []


async def test_a_declined_or_unknown_card_is_refused_with_the_cause(cards):
    declined = await cards.call("POST", body={"payment_method": "pm_card_chargeDeclined"})
    assert (refusal(declined), "it was declined" in declined.text) == ((422, "card-declined"), True)
    assert refusal(await cards.call("POST", body={"payment_method": "pm_1Unknown"})) == (404, "not-found")
    assert await cards.defaults() == []


async def test_a_customer_deleted_in_stripe_is_replaced(world, owner, cards):
    await cards.add()
    await world.in_dashboard("DELETE", f"/v1/customers/{await world.customer(owner.pubkey)}")
    assert (await cards.defaults(), await cards.charges()) == ([], [])
    card = await cards.add()
    assert await cards.defaults() == [(card, True)]


async def test_charges_name_card_and_invoice_newest_first_page_by_page(api, owner, cards, invoice_id):
    await cards.do("DELETE", f"/{await cards.add(BAD_CARD)}")
    await cards.add("pm_card_mastercard")
    charges = await cards.charges()
    fields = ("brand", "last4", "amount", "status", "invoice_id")
    assert [tuple(map(charge.get, fields)) for charge in charges] == [
        ("mastercard", "4444", 500, "succeeded", invoice_id),
        ("visa", "0341", 500, "failed", invoice_id),
    ]
    assert await cards.charges("?limit=1") == charges[:1]
    assert await cards.charges(f"?limit=1&after={charges[0]['id']}") == charges[1:]
    unknown = await api.call(owner, "GET", f"/tenants/{owner.pubkey}/charges?after=ch_1")
    assert refusal(unknown) == (422, "invalid-cursor")
