"""Numbers and credit notes. Basic is $5 and Growth $25; June has 30 days."""

import anyio
import pytest
from sqlalchemy import text
from sqlalchemy.exc import IntegrityError

from caravel_billing.base.clock import DAY, HOUR
from caravel_billing.base.errors import InvalidInput
from caravel_billing.core.invoices.documents.credit_notes import credit_invoice
from caravel_billing.core.invoices.documents.reading import invoice_id_of
from caravel_billing.core.invoices.issuing import issue
from caravel_billing.core.tenants.invoice_details import change_details
from caravel_billing.gateways.invoice_backend import Line
from caravel_billing.operations import usage_actions
from caravel_billing.operations.audit import numbering_rules
from caravel_billing.operations.invoice_actions import InvoiceActions
from caravel_billing.store.document_records import Document, documents
from caravel_billing.store.records import Invoice
from caravel_billing.store.transaction import Tx
from tests.core.dashboard.acting import MID_JUNE, paid_june_by_card, switch_off_at
from tests.core.fair_bill.openings import JULY, JUNE, MAY, down_until, tenant_with
from tests.core.usage import terms as usage
from tests.stories import bill_by_hand, subscriber
from tests.world import GOOD_CARD

ADVANCE = pytest.mark.config({"billing.mode": "advance"})
ARREARS = pytest.mark.config({"billing.mode": "arrears"})
VAT = pytest.mark.config({"invoicing.tax_name": "VAT", "invoicing.tax_percent": 24})
WITH_USAGE = pytest.mark.config(usage.terms(usage.HOURLY, usage.CALLS))
IN_ADVANCE = pytest.mark.parametrize("mode", ["subscription", pytest.param("advance", marks=ADVANCE)])


async def issued(world, series="invoice"):
    return await world.db.read(Tx.find, Document, documents.c.series == series, order=[documents.c.position])


async def figures(world, series="invoice"):
    return [(each.number, each.total, each.tax) for each in await issued(world, series)]


def issue_one(tx, world, tenant):
    return issue(tx, world.config, tenant, "arrears", [Line("Rent", 500, tx.now, tx.now)])


@VAT
@pytest.mark.both_engines
@pytest.mark.parametrize(
    "mode", ["subscription", pytest.param("advance", marks=ADVANCE), pytest.param("arrears", marks=ARREARS)]
)
async def test_three_tenants_get_invoices_1_2_and_3(world, mode):
    for _ in range(3):
        await subscriber(world, wallet="ok")
    await world.advance(days=32 if mode == "arrears" else 1)
    assert await figures(world) == [("1", 620, 120), ("2", 620, 120), ("3", 620, 120)]


@ADVANCE
@pytest.mark.both_engines
async def test_transactions_that_race_or_fail_leave_no_gap(world):
    tenants = [await world.add_tenant() for _ in range(8)]

    def fail_at_the_last_moment(tx, tenant):
        issue_one(tx, world, tenant)
        tx.in_commit_order(lambda: 1 / 0)

    def rehearse(tx, tenant):
        with tx.rehearsal():
            issue_one(tx, world, tenant)

    async def bill(tenant):
        for _ in range(3):
            await world.db.write(issue_one, world, tenant)
            await world.db.write(rehearse, tenant)
            with pytest.raises(ZeroDivisionError):
                await world.db.write(fail_at_the_last_moment, tenant)

    async with anyio.create_task_group() as tasks:
        for tenant in tenants:
            tasks.start_soon(bill, tenant)
    assert [each.number for each in await issued(world)] == [str(number) for number in range(1, 25)]
    assert len(await world.stored(Invoice)) == 24


@IN_ADVANCE
@pytest.mark.config({"invoicing.seller_name": "Old Oy", "invoicing.number_prefix": "A-"})
async def test_an_invoice_keeps_its_parties_and_a_new_prefix_keeps_the_count(world, mode):
    tenant = await tenant_with(world, "basic")
    await world.db.write(change_details, tenant, billing_name="Buyer Ltd")
    await world.restart({"invoicing.seller_name": "New Oy", "invoicing.number_prefix": "B-"})
    await world.advance_to(JUNE + DAY)
    may, june = await issued(world)
    assert [(each.number, each.seller["name"], each.buyer["name"]) for each in (may, june)] == [
        ("A-1", "Old Oy", None),
        ("B-2", "New Oy", "Buyer Ltd"),
    ]
    assert await world.db.read(invoice_id_of, "B-2") == june.id


@pytest.mark.both_engines
@pytest.mark.parametrize("statement", ["UPDATE documents SET total = 1", "DELETE FROM documents"])
async def test_the_database_refuses_to_change_an_issued_invoice(world, statement):
    await subscriber(world)
    with pytest.raises(IntegrityError, match="never changes"):
        await world.db.write(lambda tx: tx.execute(text(statement)))


@IN_ADVANCE
async def test_a_coupon_lowers_the_total_and_cash_pays_it(world, mode):
    tenant = await world.add_tenant()
    await world.coupon(tenant, 100)
    await world.deposit(tenant, 250)
    await world.add_relay(tenant)
    (document,) = await issued(world)
    assert sorted(line["amount"] for line in document.lines) == [-100, 500]
    assert (document.total, document.from_balance) == (400, 250)


async def test_a_draft_takes_no_number(world):
    tenant, _ = await subscriber(world, card=GOOD_CARD)
    draft = await bill_by_hand(world, tenant, 700, finalize=False)
    await bill_by_hand(world, tenant, 900)
    await world.in_dashboard("DELETE", f"/v1/invoices/{draft}")
    assert await figures(world) == [("1", 500, 0), ("2", 900, 0)]


async def test_an_invoice_that_is_heard_of_late_is_dated_then_and_keeps_its_period(world):
    await tenant_with(world, "basic", card=GOOD_CARD)
    await down_until(world, JUNE + 10 * DAY)
    _, june = await issued(world)
    assert JUNE + 10 * DAY <= june.issued_at <= JUNE + 10 * DAY + 2 * HOUR
    assert (june.number, june.lines[0]["period_start"], june.lines[0]["period_end"]) == ("2", JUNE, JULY)


@VAT
@IN_ADVANCE
@pytest.mark.both_engines
async def test_a_void_is_a_credit_note_for_all_of_it(world, mode):
    await subscriber(world)
    (invoice,) = await issued(world)
    await InvoiceActions(world.services, world.daemon.worker, "test").void(invoice.id)
    await world.advance(days=2)
    assert (await issued(world))[0] == invoice
    assert await figures(world, "credit_note") == [("CN-1", -620, -120)]


@VAT
@IN_ADVANCE
async def test_unused_time_that_goes_to_the_balance_is_a_credit_note(world, mode):
    await tenant_with(world, "growth", at=JUNE)
    await switch_off_at(world, MID_JUNE)
    await world.advance_to(JULY + DAY)
    (invoice,), (note,) = await issued(world), await issued(world, "credit_note")
    assert (note.invoice_id, note.subtotal, note.tax, note.total) == (invoice.id, -1250, -300, -1550)


async def test_a_refund_of_days_that_were_credited_is_not_credited_twice(world):
    _, charge = await paid_june_by_card(world)
    await switch_off_at(world, MID_JUNE)
    await world.in_dashboard("POST", "/v1/refunds", charge=charge, amount=1250)
    await world.advance(days=2)
    assert await figures(world, "credit_note") == [("CN-1", -1250, 0), ("CN-2", -1250, 0), ("CN-3", 1250, 0)]


async def test_stripes_credit_note_with_its_refund_is_one_credit_note(world):
    await paid_june_by_card(world)
    (invoice,) = await issued(world)
    await world.in_dashboard("POST", "/v1/credit_notes", invoice=invoice.id, amount=1000, refund_amount=1000)
    await world.advance(days=2)
    assert await figures(world, "credit_note") == [("CN-1", -1000, 0)]


async def test_a_dispute_is_no_credit_note(world):
    await tenant_with(world, "basic", card="pm_card_createDispute")
    await world.advance_to(MAY + DAY)
    assert [each.given_back for each in await world.stored(Invoice)] == [500]
    assert await figures(world, "credit_note") == []


@VAT
@ADVANCE
async def test_credit_notes_in_parts_give_back_exactly_the_tax_and_no_more_than_the_total(world):
    await subscriber(world, wallet="ok")
    (invoice,) = await world.stored(Invoice)
    for amount in (204, 204, 212):  # each by itself would hold 39, 39 and 41 cents of tax
        await world.db.write(credit_invoice, world.config, invoice, amount, "Outage")
    assert await figures(world, "credit_note") == [
        ("CN-1", -204, -39),
        ("CN-2", -204, -40),
        ("CN-3", -212, -41),
    ]
    with pytest.raises(InvalidInput, match=r"at most \$0.00"):
        await world.db.write(credit_invoice, world.config, invoice, 1, "Outage")


@ADVANCE
@pytest.mark.both_engines
async def test_the_audit_finds_a_gap(world):
    await subscriber(world)
    assert await world.db.read(numbering_rules.check) == []
    stray = Document(
        "inv_5", "invoice", "tenant", "inv_5", 0, "usd", {}, {}, [], [], 0, position=5, number="5"
    )
    await world.db.write(Tx.add, stray)
    (found,) = await world.db.read(numbering_rules.check)
    assert found.detail == "Among the numbers of invoices, 2 to 4 are missing."


@VAT
@IN_ADVANCE
@WITH_USAGE
async def test_usage_that_the_balance_prepaid_is_in_the_total(world, mode):
    """A tebibyte is $10 for April."""
    tenant, relay = await usage.metered(world)
    await world.deposit(tenant, 5000)
    await world.report(relay, "storage_bytes", 1024 * usage.GIB)
    await world.advance_to(usage.MAY + DAY)
    (document,) = await issued(world)
    assert (document.subtotal, document.tax, document.total, document.from_balance) == (1000, 240, 1240, 1240)


@VAT
@IN_ADVANCE
@WITH_USAGE
async def test_withdrawn_usage_is_a_credit_note(world, mode):
    _, relay = await usage.metered(world)
    await world.report(relay, "calls", 5000, id="wrong")
    await world.advance_to(usage.MAY + DAY)
    await world.db.write(usage_actions.withdraw, world.config, "wrong", admin="test")
    assert await figures(world, "credit_note") == [("CN-1", -620, -120)]


@VAT
@IN_ADVANCE
async def test_unused_time_that_returns_to_a_coupon_which_paid_is_a_credit_note(world, mode):
    tenant = await tenant_with(world, "growth", at=JUNE, wallet=None)
    await world.coupon(tenant, 3100)
    await switch_off_at(world, MID_JUNE)
    await world.advance(days=1)
    assert await figures(world, "credit_note") == [("CN-1", -1550, -300)]
