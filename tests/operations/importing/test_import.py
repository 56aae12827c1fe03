import sqlite3
from contextlib import closing

import pytest

from caravel_billing.base.clock import DAY
from caravel_billing.core.subscriptions.sweep import find_differences
from caravel_billing.gateways.nostr.events import Signer
from caravel_billing.operations.audit import audit
from caravel_billing.operations.importing.runner import import_caravel
from caravel_billing.store.name_records import HostName
from caravel_billing.store.order_records import Order
from caravel_billing.store.records import Announcement, Relay, Tenant
from tests.stories import open_invoice, renew
from tests.world import BAD_CARD, GOOD_CARD, MONTH, pubkey_of, secret_of, wallet_url

ANN = pubkey_of("ann")
ROBOT = Signer(secret_of("robot"))
SCHEMA = """
    PRAGMA journal_mode=WAL;
    CREATE TABLE tenant (pubkey, nwc_url, created_at,
        stripe_customer_id, stripe_subscription_id, past_due_at);
    CREATE TABLE relay (id, tenant, subdomain, plan, status, stripe_subscription_item_id, synced, info_name);
"""


class Caravel:
    """Its file, and Stripe objects without any metadata of ours."""

    def __init__(self, world, path, file):
        self.world, self.path, self.file, self.call = world, path, file, world.stripe.call
        file.executescript(SCHEMA)
        monthly = {"currency": "usd", "recurring": {"interval": "month"}, "product_data": {"name": "Basic"}}
        self.price = self.call("POST", "/v1/prices", unit_amount=500, **monthly)["id"]

    def add(self, table, **row):
        marks = ", ".join("?" * len(row))
        self.file.execute(f"INSERT INTO {table} ({', '.join(row)}) VALUES ({marks})", list(row.values()))

    def add_relay(self, id, plan="basic", status="active", tenant=ANN, **more):
        self.add("relay", id=id, tenant=tenant, subdomain=id, plan=plan, status=status, synced=1, **more)

    def use_card(self, token):
        card = self.call("POST", f"/v1/payment_methods/{token}/attach", customer=self.customer)["id"]
        self.call("POST", f"/v1/customers/{self.customer}", invoice_settings={"default_payment_method": card})

    def subscribe(self):
        self.customer = self.call("POST", "/v1/customers", metadata={"pubkey": ANN})["id"]
        self.use_card(GOOD_CARD)
        items = [{"price": self.price, "quantity": 1}]
        made = self.call("POST", "/v1/subscriptions", customer=self.customer, items=items)
        self.subscription = made["id"]
        self.add("tenant", pubkey=ANN, stripe_customer_id=self.customer, stripe_subscription_id=made["id"])
        self.add_relay("r", stripe_subscription_item_id=made["items"]["data"][0]["id"])

    def fail_renewal(self):
        self.use_card(BAD_CARD)
        self.world.pass_without_billing(MONTH + 2 * DAY)
        self.file.execute("UPDATE tenant SET past_due_at = ?", [self.world.clock.now() - 2 * DAY])

    def suspend(self):
        self.call("DELETE", f"/v1/subscriptions/{self.subscription}")
        self.file.execute("UPDATE tenant SET stripe_subscription_id = NULL")
        self.file.execute("UPDATE relay SET status = 'delinquent'")

    async def move_in(self, **flags):
        self.world.stripe.take_events()  # those went to Caravel
        return await import_caravel(self.world.services, self.path, admin="test", **flags)


@pytest.fixture
async def caravel(world, tmp_path):
    (folder := tmp_path / "caravel").mkdir()
    with closing(sqlite3.connect(folder / "caravel.db", isolation_level=None)) as file:
        made = Caravel(world, folder / "caravel.db", file)
        basic = {"id": "basic", "amount": 500, "stripe_price_id": made.price}
        await world.restart({"plans": [{"id": "free"}, basic]})
        made.subscribe()
        yield made


def details(outcome, kind):
    return " ".join(each.detail for each in outcome.findings if each.kind == kind)


@pytest.mark.both_engines
@pytest.mark.config({"billing.payment_first": True})
async def test_a_subscriber_notices_nothing_and_is_billed_at_the_usual_time(world, caravel):
    files = {each: each.read_bytes() for each in caravel.path.parent.iterdir()}
    since = len(world.stripe.requests)
    assert (await caravel.move_in(dry_run=True)).tenants == 1
    assert await world.stored(Tenant) == []
    assert (await caravel.move_in()).findings == []
    assert (await find_differences(world.services)).differences == []
    await world.advance(days=2)
    assert (world.stripe_writes(since), world.messenger.sent, await world.stored(Order)) == ([], [], [])
    assert {each: each.read_bytes() for each in caravel.path.parent.iterdir()} == files
    await renew(world, ANN)
    assert (await world.paid_by_card(ANN), len(await world.subscriptions(ANN))) == (1000, 1)
    assert await audit(world.services) == []


@pytest.mark.config({"stream.relays": ["ws://127.0.0.1:9"], "stream.platform_pubkeys": [pubkey_of("host")]})
async def test_the_platform_is_told_nothing(world, caravel):
    caravel.suspend()
    assert (await caravel.move_in()).imported
    assert await world.stored(Announcement) == []


@pytest.mark.config({"gate.domain": "host.example"})
async def test_the_gate_knows_each_name_and_a_clash_is_listed(world, caravel):
    caravel.add("tenant", pubkey=pubkey_of("bo"))
    caravel.add("relay", id="twin", tenant=pubkey_of("bo"), subdomain="R", plan="free", status="active")
    assert "not for relay twin" in details(await caravel.move_in(), "note")
    assert [(each.name, each.relay) for each in await world.stored(HostName)] == [("r", "r")]


async def test_a_second_import_adds_what_is_new_and_undoes_nothing(world, caravel):
    caravel.file.execute("UPDATE tenant SET nwc_url = ?", [ROBOT.encrypt(ROBOT.pubkey, wallet_url("ann"))])
    await caravel.move_in()
    assert world.services.vault.open((await world.tenant(ANN)).nwc_url_encrypted) == wallet_url("ann")
    await world.commands.set_wallet(ANN, "")
    await world.switch_off("r")
    caravel.add_relay("later", "free")
    again = await caravel.move_in()
    await world.advance(days=1)
    assert (again.imported, again.tenants, again.relays) == (True, 0, 1)
    assert (await world.status("r"), await world.subscription(ANN)) == ("inactive", None)
    assert (await world.tenant(ANN)).nwc_url_encrypted is None


async def test_a_subscription_whose_id_caravel_lost_is_not_doubled(world, caravel):
    caravel.file.execute("UPDATE tenant SET stripe_subscription_id = NULL")
    await caravel.move_in()
    await world.advance(days=1)
    assert [each["id"] for each in await world.subscriptions(ANN)] == [caravel.subscription]


async def test_grace_runs_on_from_caravels_clock_and_the_invoice_is_collected(world, caravel):
    caravel.fail_renewal()
    await caravel.move_in()
    assert (await find_differences(world.services)).differences == []
    await world.advance(days=3)
    assert (await world.status("r"), world.dms(ANN)) == ("active", [])
    await world.advance(2 * DAY + 60)
    assert await world.status("r") == "delinquent"
    await world.pay_from_link(await open_invoice(world, ANN))
    assert await world.status("r") == "active"


@pytest.mark.parametrize("owes", [True, False])
async def test_a_delinquent_tenant_comes_back_only_by_paying(world, caravel, owes):
    if owes:
        caravel.fail_renewal()
    caravel.suspend()
    await caravel.move_in()
    assert (await find_differences(world.services)).differences == []
    await world.advance(days=2)
    assert (await world.status("r"), world.dms(ANN), await world.paid_by_card(ANN)) == ("delinquent", [], 500)
    assert await audit(world.services) == []
    await (world.add_card(ANN) if owes else world.resume(ANN))
    assert (await world.status("r"), await world.quantities(ANN)) == ("active", {500: 1})
    assert await world.paid_by_card(ANN) > 500


async def test_an_unknown_plan_or_price_refuses_everything_even_by_force(world, caravel):
    await world.restart({"plans": [{"id": "free"}]})
    assert 'id = "basic"' in details(await caravel.move_in(force=True), "problem")
    await world.restart({"plans": [{"id": "basic", "amount": 500}]})
    cure = f'stripe_price_id = "{caravel.price}" on plan "basic"'
    assert cure in details(await caravel.move_in(force=True), "problem")
    assert await world.stored(Tenant) == []


@pytest.mark.parametrize(
    ("drift", "says"),
    [
        ("UPDATE relay SET status = 'inactive'", "would cancel"),
        ("INSERT INTO relay SELECT 'b', tenant, 'b', plan, status, NULL, 1, '' FROM relay", "would update"),
        ("UPDATE tenant SET stripe_customer_id = 'cus_x', stripe_subscription_id = ''", "does not know"),
        ("UPDATE tenant SET nwc_url = 'QW5vdGhlciBrZXk='", "cannot be decrypted"),
    ],
)
async def test_what_would_change_stops_the_import_unless_forced(world, caravel, drift, says):
    caravel.file.execute(drift)
    assert says in details(await caravel.move_in(), "change")
    assert await world.stored(Tenant) == []
    assert (await caravel.move_in(force=True)).imported


async def test_odd_rows_are_reported_and_the_rest_come_in(world, caravel):
    caravel.add("tenant", pubkey="nobody")
    caravel.add("tenant", pubkey=pubkey_of("bo").upper(), nwc_url="https://secret", created_at="yesterday")
    caravel.add_relay("orphan", tenant=pubkey_of("gone"))
    caravel.add_relay("odd", status="melting")
    outcome = await caravel.move_in()
    skipped = [each.subject for each in outcome.findings if each.kind == "skipped"]
    assert (skipped, outcome.tenants) == (["tenant row 2", "relay orphan", "relay odd"], 2)
    assert "wallet is dropped" in details(outcome, "note") and "secret" not in str(outcome)
    assert [relay.id for relay in await world.stored(Relay)] == ["r"]


async def test_arrears_bill_from_the_import_on_and_warn_of_the_subscription(world, caravel):
    await world.restart({"billing.mode": "arrears"})
    assert "cancel it in Stripe" in details(await caravel.move_in(), "change")
    await caravel.move_in(force=True)
    await world.settle()
    assert (await world.tenant(ANN)).anchor_at == world.clock.now()
