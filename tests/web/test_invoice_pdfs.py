"""Invoices in the API, and their PDFs as another library reads them. Bitcoin is at $100,000."""

import io
import re
import subprocess
import sys
from dataclasses import replace

import pytest
from pypdf import PdfReader

from caravel_billing.core.tenants.invoice_details import change_details
from caravel_billing.store.records import Invoice, Tenant
from caravel_billing.store.transaction import Tx

pytestmark = pytest.mark.config(
    {
        "billing.mode": "advance",
        "invoicing.seller_name": "Example Hosting Oy",
        "invoicing.number_prefix": "INV-",
        "invoicing.tax_name": "VAT",
        "invoicing.tax_percent": 24,
    }
)


def text_of(response):
    assert (response.status_code, response.headers["content-type"]) == (200, "application/pdf")
    pages = PdfReader(io.BytesIO(response.content)).pages
    text = " ".join(page.extract_text() for page in pages)
    return " ".join(text.replace("\0", "").split())  # pypdf puts a NUL before each character of the CJK font


async def first_invoice(world, api, owner):
    await world.add_relay(owner.pubkey)
    (invoice,) = await api.data(owner, "GET", f"/tenants/{owner.pubkey}/invoices")
    return invoice


async def printed(api, owner, document):
    return text_of(await api.call(owner, "GET", f"/invoices/{document['id']}/pdf"))


async def test_the_receipt_links_to_an_invoice_that_says_how_it_was_paid(world, api, owner):
    await world.deposit(owner.pubkey, 120)
    invoice = await first_invoice(world, api, owner)
    assert [invoice[key] for key in ("number", "tax", "total", "amount_due")] == ["INV-1", 120, 620, 500]
    assert [line["amount"] for line in invoice["lines"]] == [500]
    await world.pay_from_link(invoice["id"])
    (path,) = re.findall(r"/pay/\S+/pdf", world.messages(owner.pubkey)[-1])
    response = await api.client.get(path)
    assert response.headers["content-disposition"] == 'attachment; filename="Invoice-INV-1.pdf"'
    for words in (
        "Invoice INV-1",
        "Example Hosting Oy",
        "VAT 24%",
        "$6.20",
        "$1.20 was taken from the account's balance",
        "$5.00 was paid by Lightning",
        "5,000 sats",
        "1 BTC = $100,000.00",
    ):
        assert words in text_of(response)


async def test_names_are_printed_as_they_were_written(world, api, owner):
    lines = ["Łódź Nguyễn Ελλάδα Москва", "東京 서울 汉语", "<b>a</b> **b** {nb} [c](d)"]
    await world.db.write(change_details, owner.pubkey, billing_address="\n".join(lines))
    text = await printed(api, owner, await first_invoice(world, api, owner))
    assert [line for line in lines if line not in text] == []


async def test_an_exempt_tenants_invoice_keeps_the_wording(world, api, owner):
    await world.db.write(Tx.change, Tenant, owner.pubkey, tax_exemption="Reverse charge")
    invoice = await first_invoice(world, api, owner)
    await world.db.write(Tx.change, Tenant, owner.pubkey, tax_exemption=None)
    text = await printed(api, owner, invoice)
    assert ("Reverse charge" in text, "VAT" in text, invoice["total"]) == (True, False, 500)


async def test_a_credit_note_has_a_pdf_that_names_its_invoice(world, api, owner):
    await world.add_wallet(owner.pubkey)
    invoice = await first_invoice(world, api, owner)
    await world.advance(days=15)
    await world.switch_off((await api.data(owner, "GET", f"/tenants/{owner.pubkey}/relays"))[0]["id"])
    (note,) = (await api.data(owner, "GET", f"/invoices/{invoice['id']}"))["credit_notes"]
    text = await printed(api, owner, note)
    assert (note["total"], note["tax"]) == (-310, -60)
    assert [
        each for each in ("Credit note INV-CN-1", "Corrects invoice INV-1", "-$3.10") if each not in text
    ] == []


async def test_an_invoice_from_before_numbering_is_readable(world, api, owner):
    await first_invoice(world, api, owner)
    (stored,) = await world.stored(Invoice)
    line = {"description": "Rent", "amount": 500, "period_start": 0, "period_end": 1, "reference": None}
    await world.db.write(Tx.add, replace(stored, id="inv_old", lines=[line], tax=0))
    old = await api.data(owner, "GET", "/invoices/inv_old")
    assert (old["number"], old["total"], old["tax"]) == (None, 500, 0)
    assert "Invoice inv_old" in await printed(api, owner, old)


async def test_a_pay_link_opens_no_other_tenants_invoice(world, api, owner):
    invoice, other = await first_invoice(world, api, owner), await world.tenant(await world.add_tenant())
    assert (await api.client.get(f"/pay/{other.pay_token}/invoices/{invoice['id']}/pdf")).status_code == 404


def test_an_idle_daemon_holds_no_pdf_library():
    code = "import sys, caravel_billing.web.app; print({'fpdf', 'pymupdf_fonts'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
