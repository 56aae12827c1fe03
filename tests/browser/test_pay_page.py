"""The pay page in a real browser the size of a phone, against the sandbox over sockets."""

import re

from caravel_billing.base.clock import HOUR

BOLT11 = "document.getElementById('bolt11').value"
WEBLN = "window.webln = {enable: async () => {}, sendPayment: async (bolt11) => { window.sent = bolt11 }}"


async def new_customer(outsider):
    tenant = await outsider.sign_up()
    await tenant.order_relay("pizza", "basic")
    await outsider.advance()
    return tenant


async def test_a_suspended_tenant_scans_the_code_and_gets_their_relay_back(outsider, browser):
    tenant = await new_customer(outsider)
    await outsider.advance(23 * HOUR + 60)
    assert await outsider.announced_status("pizza") == "delinquent"
    (message,) = [text for text in await tenant.new_messages() if "are suspended" in text]

    await browser.emulate("setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": "dark"}])
    await browser.open(re.search(r"http\S+/pay/\w+", message)[0])
    await browser.sees("Suspended")
    await browser.press("Resume my relays")
    await outsider.advance()
    await browser.sees("5,000 sats")
    assert await browser.run("return document.documentElement.scrollWidth") == 375

    scheme, _, bolt11 = (await browser.scan()).lower().partition(":")
    assert scheme == "lightning"
    await outsider.control("/pay", {"bolt11": bolt11})
    await browser.sees("Paid. Thank you!")
    await browser.sees("Running")
    await outsider.advance()
    assert await outsider.announced_status("pizza") == "active"
    assert await outsider.balance_sats() == 5_000
    assert await browser.complaints() == []


async def test_an_expired_quote_is_renewed_around_a_half_typed_form(outsider, browser):
    await browser.open((await (await new_customer(outsider)).account())["pay_url"])
    expired = await browser.run(f"{WEBLN}; return {BOLT11}")
    await browser.press("Connect a wallet")
    await browser.type("nwc_url", "nostr+wal")
    await outsider.advance(HOUR)
    await browser.until(f"{BOLT11} != {expired!r}")
    assert await browser.run("return document.activeElement.value") == "nostr+wal"

    await browser.press("Copy")
    await browser.sees("Copied")
    await browser.press("Pay with browser wallet")
    await browser.until(f"window.sent == {BOLT11}")
    await browser.press("Manage cards at Stripe")
    await browser.until(f"location.href.startsWith({outsider.manifest.stripe_url!r})")


async def test_a_scanned_deposit_turns_to_received_by_itself(outsider, browser):
    await browser.open((await (await outsider.sign_up()).account())["pay_url"])
    await browser.type("amount", "$20")
    await browser.press("Deposit")
    await browser.sees("20,000 sats")
    await outsider.control("/pay", {"bolt11": (await browser.scan()).lower().partition(":")[2]})
    await browser.sees("We added $20.00. Your balance is $20.00.")
    assert await browser.complaints() == []
