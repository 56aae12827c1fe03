import csv
import io
from collections import Counter
from decimal import Decimal

import pytest

from caravel_billing.base.clock import DAY, add_months, month_start
from caravel_billing.core.collection.quotes import manual_quote
from caravel_billing.operations.report.monthly import report_of
from caravel_billing.operations.report.page import render_page
from caravel_billing.operations.report.spreadsheet import as_text, write_csv
from caravel_billing.store.records import Payment
from caravel_billing.store.transaction import Tx
from caravel_billing.work.queue import mark_tenant_due
from tests.core.usage.terms import HOURLY
from tests.stories import bill_by_hand, open_invoice, subscriber
from tests.world import GOOD_CARD, START, pubkey_of

pytestmark = pytest.mark.anyio

APRIL = month_start(START)
MAY = add_months(APRIL, 1)
REASON = '=HYPERLINK("x"), für März'


async def report(world, month=APRIL):
    return await report_of(world.db, world.config, month)


async def csv_rows(world, month=APRIL):
    file = io.BytesIO()
    await world.db.read(write_csv, month, "usd", file)
    assert file.getvalue().startswith(b"\xef\xbb\xbftime_utc,")
    return list(csv.DictReader(io.StringIO(file.getvalue().decode("utf-8-sig"))))


async def unpaid(world):
    tenant, _ = await subscriber(world)
    return tenant, await open_invoice(world, tenant)


async def pay_in_every_way(world):
    await subscriber(world, wallet="ok")
    await subscriber(world, card=GOOD_CARD)
    await world.pay_from_link((await unpaid(world))[1])

    saver = await world.add_tenant()
    await world.deposit(saver, 2000)
    await world.gift(saver, 300)
    await world.add_relay(saver)

    _, invoice = await unpaid(world)
    late = await manual_quote(world.services, invoice)
    await world.in_dashboard("POST", f"/v1/invoices/{invoice}/pay", paid_out_of_band=True)
    world.lightning.pay_from_outside(late.bolt11)

    tenant, invoice = await unpaid(world)
    await world.db.write(
        lambda tx: tx.add(Payment("pay_1", tenant, invoice, "hand", 500, tx.now, note=REASON))
    )
    await world.db.write(mark_tenant_due, tenant)
    await world.advance(120)


@pytest.mark.both_engines
async def test_money_is_counted_once_by_its_method_and_the_csv_adds_up_to_it(world):
    await pay_in_every_way(world)

    found, rows = await report(world), await csv_rows(world)

    amounts = {each.method: each.amount for each in found.collected}
    assert amounts == {"deposit": 2000} | dict.fromkeys(
        ["wallet", "lightning", "surplus", "card", "hand", "outside"], 500
    )
    assert found.totals.collected == world.paid_in_all + amounts["hand"] + amounts["outside"]
    assert found.totals.collected_sats == world.sats_received == sum(int(row["sats"] or 0) for row in rows)
    assert {row["method"]: Decimal(row["amount"]) * 100 for row in rows} == amounts
    assert Counter(row["method"] for row in rows) == {each.method: each.payments for each in found.collected}
    assert {Decimal(row["rate"]) for row in rows if row["sats"]} == {100_000}
    assert [row["note"] for row in rows if row["note"]] == [f"'{REASON}"]
    assert (found.running, found.totals.recurring, found.totals.owed) == (True, 3000, 0)
    assert found.credit.cash == 2000 + 300 - 500 + 500


async def test_sats_that_an_admin_settled_by_are_not_counted_again_when_the_wallet_confirms_them(world):
    tenant, invoice = await unpaid(world)
    quote = await manual_quote(world.services, invoice)
    await world.db.write(
        Tx.add, Payment(quote.payment_hash, tenant, invoice, "hand", 500, world.clock.now(), note="Seen")
    )
    world.lightning.pay_from_outside(quote.bolt11)
    await world.advance(120)

    rows = await csv_rows(world)
    assert [(row["method"], row["sats"], row["amount"]) for row in rows] == [("hand", "5000", "5.00")]


async def test_a_past_month_is_as_of_its_end_whatever_happens_later(world):
    world.pass_without_billing(19 * DAY)
    tenant, relay = await subscriber(world, card=GOOD_CARD)
    debtor, first_invoice = await unpaid(world)
    await world.pay_from_link(first_invoice)
    invoice = await bill_by_hand(world, debtor, 500)
    saver = await world.add_tenant()
    await world.gift(saver, 700)
    await world.coupon(saver, 200)
    await world.advance_to(MAY + 60)
    first, rows = await report(world), await csv_rows(world)

    await world.switch_off(relay)
    await world.in_dashboard("POST", f"/v1/invoices/{invoice}/pay", paid_out_of_band=True)
    await bill_by_hand(world, tenant, 900)
    await world.add_relay(saver)
    await world.deposit(debtor, 1000)
    again = await report(world)

    assert not (again.running or again.kept)
    assert (again.totals.recurring, again.credit.cash, again.credit.coupons) == (500, 700, 200)
    assert [(each.days, each.amount) for each in again.owed if each.invoices] == [("8-30", 500)]
    assert (again.totals, again.collected) == (first.totals, first.collected)
    assert await csv_rows(world) == rows != []


@pytest.mark.config({"billing.mode": "arrears"})
async def test_last_month_is_kept_on_the_second_and_the_admins_hear_once(world):
    await world.settle()
    world.pass_without_billing(28 * DAY)
    tenant, _ = await subscriber(world)
    await world.deposit(tenant, 1000)
    await world.advance_to(MAY + DAY)
    assert world.dms(pubkey_of("admin")) == []  # February and March were empty

    await world.advance(days=1)
    await world.restart({"plans": [{"id": "basic", "amount": 900}]})
    await world.settle()

    (dm,) = world.dms(pubkey_of("admin"))
    assert "Collected: $10.00" in dm and "caravel-billing report 2027-04" in dm
    kept = await report(world)
    assert (kept.kept, kept.totals.recurring) == (True, 500)
    assert (await report(world, MAY)).totals.recurring == 900


@pytest.mark.config({"billing.mode": "arrears", "meters": [HOURLY]})
async def test_a_stored_size_is_shown_only_as_a_total_of_five_tenants(world):
    sizes = []
    for _ in range(5):
        tenant, relay = await subscriber(world)
        await world.report(relay, HOURLY["id"], 10**12)
        sizes.append((await report(world)).usage[0].quantity)
    await world.advance(days=1)

    found = await report(world)
    assert sizes == [None, None, None, None, 5 * 10**12]
    assert found.totals.usage == found.credit.overdrawn > 0
    assert tenant not in found.model_dump_json() and relay not in found.model_dump_json()


@pytest.mark.sqlite_only
async def test_the_page_has_charts_and_needs_nothing_else(world):
    await subscriber(world, wallet="ok")

    page = render_page(await report(world), "<script>Host")

    assert page.count("<svg") == 3 and "&lt;script&gt;Host" in page and "still running" in page
    assert not [each for each in ("<script", "src=", "href=", "url(", "@import") if each in page]


@pytest.mark.parametrize(
    ("text", "cell"),
    [("+1", "'+1"), ("-1", "'-1"), ("@A1", "'@A1"), ("\t\r=1", "'=1"), ("a;=1", "a;'=1"), ("a-b", "a-b")],
)
def test_text_never_becomes_a_formula(text, cell):
    assert as_text(text) == cell
