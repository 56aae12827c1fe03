"""The console in a real browser, on a desk and on a phone, against the sandbox over sockets."""

import re

import pytest

from caravel_billing.base.clock import DAY, add_months


@pytest.mark.parametrize(("device", "width"), [("desk", 1280), ("phone", 375)])
async def test_an_admin_goes_from_an_alert_to_the_tenant_and_refunds_gives_grace_and_bans(
    outsider, browser, device, width
):
    await outsider.admin.open_inbox(outsider.manifest.relay_url)
    tenant = await outsider.sign_up()
    await tenant.connect_wallet(balance_sats=30_000)
    await tenant.order_relay("pizza", "growth")
    await tenant.order_relay("spam", "basic")
    began = await outsider.advance(2)
    now = await outsider.advance(add_months(began, 1) + 6 * DAY - began)
    alert = next(x for x in await outsider.admin.messages(outsider.manifest.relay_url) if "report" in x)

    await browser.emulate(
        "setDeviceMetricsOverride", width=width, height=800, deviceScaleFactor=1, mobile=device == "phone"
    )
    await browser.with_extension(outsider.admin.secret)
    await browser.open(re.search(r"http\S+/admin\S*", alert)[0])
    await browser.sees("Sign in with your extension")
    await browser.press("Sign in with your extension")
    await browser.sees("Payments as CSV")
    assert await browser.inspect(f"report-{device}") == []
    await browser.complaints()  # of the 401

    await browser.press("Overview")
    await browser.sees("About to be suspended")
    assert await browser.inspect(f"overview-{device}") == []
    await browser.press("pizza, spam")
    await browser.sees("Timeline")
    assert await browser.inspect(f"tenant-{device}") == []

    await browser.press("Refund")
    await browser.sees("up to")
    await browser.type("amount", "10")
    await browser.choose("to", "outside")
    await browser.type("reason", "Down for a day")
    assert await browser.inspect(f"form-{device}") == []
    await confirm(browser, "$10.00", f"review-{device}")
    await browser.sees("Credit note")

    await browser.press("Give grace")
    await browser.sees("To the end of that day")
    await browser.run(f"document.getElementById('until').valueAsNumber = {(now + 10 * DAY) * 1000}")
    await confirm(browser, "Give grace")
    await browser.sees("They have grace until")

    await browser.run("[...document.querySelectorAll('a')].findLast((a) => a.innerText == 'Ban').click()")
    await browser.sees("Reason")
    await browser.type("reason", "Spam")
    await confirm(browser, "spam")
    await browser.sees("banned")

    for page in ("Tenants", "Relays", "Invoices", "Log"):
        await browser.press(page)
        await browser.until(f"document.querySelector('nav [aria-current]')?.innerText == {page!r}")
        assert await browser.inspect(f"{page.lower()}-{device}") == []
    assert await browser.complaints() == []

    await outsider.advance(5 * DAY)
    relays = await outsider.api(outsider.admin, "GET", "/relays")
    assert {each["id"]: (each["status"], each["banned"]) for each in relays} == {
        "pizza": ("active", False),
        "spam": ("inactive", True),
    }


async def confirm(browser, said, picture=None):
    await browser.press("See what it will do")
    await browser.sees("Confirm")
    await browser.sees(said)
    assert picture is None or await browser.inspect(picture) == []
    await browser.press("Confirm")
    await browser.sees("Done:")
