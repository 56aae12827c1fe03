"""Uses a running sandbox over its sockets alone, knowing no more than `sandbox.json` tells."""

import html
import json
import re
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import httpx

from caravel_billing.base.errors import NotFound, Refused, Unavailable
from caravel_billing.sandbox.directory import Manifest
from caravel_billing.sandbox.lightning import OPERATOR
from caravel_billing.sandbox.people import Person, Platform

Json = dict[str, Any]

TIMEOUT_SECONDS = 600  # a long move of the clock is one request


class Outsider:
    """Any answer but a success raises `Refused`, with the server's own `code` where it gave one."""

    def __init__(self, manifest: Manifest, http: httpx.AsyncClient) -> None:
        self.manifest = manifest
        self.http = http
        self.platform = Platform(manifest.platform_secret, manifest.robot_pubkey, manifest.relay_url)
        self.admin = Person(manifest.admin_secret)

    async def request(self, method: str, url: str, **options: Any) -> httpx.Response:
        try:
            response = await self.http.request(method, url, **options)
        except httpx.TransportError as error:
            raise Unavailable(f"{method} {url} got no answer ({type(error).__name__}).") from error
        if not response.is_success:
            is_json = "json" in response.headers.get("content-type", "")
            raise Refused(
                f"{method} {url} was answered with {response.status_code}: {response.text[:300]}",
                code=response.json().get("code") if is_json else None,
            )
        return response

    async def control(self, path: str, body: Json | None = None) -> Any:
        """A GET, or a POST where there is a body."""
        method = "GET" if body is None else "POST"
        return (await self.request(method, self.manifest.control_url + path, json=body)).json()

    async def api(self, signer: Person, method: str, path: str, body: Json | None = None) -> Any:
        """The `data` of the daemon's answer to a request signed with NIP-98."""
        url = self.manifest.api_url + path
        content = None if body is None else json.dumps(body).encode()
        headers = {"Authorization": signer.authorization(url, method, content)}
        if content is not None:
            headers["Content-Type"] = "application/json"
        return (await self.request(method, url, content=content, headers=headers)).json()["data"]

    async def stripe_list(self, kind: str, **filters: str) -> list[Json]:
        """Every `invoices`, `charges` or the like that Stripe's stand-in lists, oldest first."""
        url = f"{self.manifest.stripe_url}/v1/{kind}"
        headers = {"Authorization": f"Bearer {self.manifest.stripe_secret_key}"}
        found: list[Json] = []
        while True:
            params = {**filters, "limit": "100", **({"starting_after": found[-1]["id"]} if found else {})}
            page = (await self.request("GET", url, params=params, headers=headers)).json()
            found += page["data"]
            if not page["has_more"]:
                return found[::-1]

    async def advance(self, seconds: int = 0) -> int:
        """Moves the clock, waits until all is quiet, and gives the time."""
        return int((await self.control("/clock", {"advance_seconds": seconds}))["now"])

    async def balance_sats(self, wallet_id: str = OPERATOR) -> int:
        return int((await self.control(f"/wallets/{wallet_id}"))["balance_sats"])

    async def sign_up(self) -> "OutsideTenant":
        """A new tenant, whom DMs can reach."""
        person = Person()
        await person.open_inbox(self.manifest.relay_url)
        await self.api(person, "POST", "/tenants")
        return OutsideTenant(self, person)

    async def ask_robot(self, person: Person, text: str) -> list[str]:
        """Sends the robot a DM, and gives what has come to that person by the time all is quiet."""
        relay_url = self.manifest.relay_url
        earlier = Counter(await person.messages(relay_url))
        await person.send(relay_url, self.manifest.robot_pubkey, text)
        await self.advance()
        return list((Counter(await person.messages(relay_url)) - earlier).elements())

    async def announced_status(self, relay_id: str) -> str | None:
        """What billing last told the platform about that relay, if anything."""
        relays = [event["relay"] for event in await self.platform.billing_events()]
        return next((relay["status"] for relay in reversed(relays) if relay["id"] == relay_id), None)

    async def pay_from_link(self, message: str) -> int:
        """Opens the pay link in a DM, pays the page's Lightning invoice, and gives the sats paid."""
        link = re.search(r"https?://\S+/pay/[\w-]+", message)
        if link is None:
            raise NotFound("The message has no pay link.")
        page = await self.request("GET", link[0], follow_redirects=True)
        quote = re.search(r'href="lightning:([^"]+)"', page.text, re.IGNORECASE)
        if quote is None:
            raise NotFound("The pay page has no lightning: link.")
        return int((await self.control("/pay", {"bolt11": html.unescape(quote[1])}))["amount_sats"])


class OutsideTenant:
    """What one tenant does, and what can be seen of them from outside."""

    def __init__(self, outsider: Outsider, person: Person) -> None:
        self.person = person
        self._outsider = outsider
        self._path = f"/tenants/{person.pubkey}"
        self._messages_read: list[str] = []

    async def account(self) -> Json:
        account: Json = await self._outsider.api(self.person, "GET", self._path)
        return account

    async def connect_wallet(self, balance_sats: int, behaviour: str = "ok") -> str:
        """Gives the daemon a new wallet's NWC URL, and returns the wallet's id."""
        terms = {"balance_sats": balance_sats, "behaviour": behaviour}
        wallet = await self._outsider.control("/wallets", terms)
        await self._outsider.api(self.person, "PUT", self._path, {"nwc_url": wallet["nwc_url"]})
        return str(wallet["id"])

    async def add_card(self, card: str = "pm_card_visa") -> None:
        """Saves a test card in the Customer Portal."""
        session = await self._outsider.api(self.person, "GET", f"{self._path}/stripe/session")
        await self._outsider.request("POST", session["url"], data={"card": card})

    async def order_relay(self, subdomain: str, plan: str) -> None:
        """Has the platform report a new relay, whose id is its subdomain."""
        relay = {"id": subdomain, "tenant": self.person.pubkey, "subdomain": subdomain, "plan": plan}
        await self._outsider.platform.publish("create_relay", {**relay, "status": "active"})

    async def in_stripe(self, kind: str) -> list[Json]:
        """Their `invoices`, `charges`, `subscriptions` or `payment_methods`, oldest first."""
        customer_id = (await self.account())["stripe_customer_id"]
        return await self._outsider.stripe_list(kind, customer=customer_id) if customer_id else []

    async def new_messages(self) -> list[str]:
        """The DMs that have come since this was last called."""
        messages = await self.person.messages(self._outsider.manifest.relay_url)
        # Those of one second come in no set order, so counting them is not enough.
        for message in self._messages_read:
            messages.remove(message)
        self._messages_read += messages
        return messages


@asynccontextmanager
async def open_outsider(manifest: Manifest) -> AsyncIterator[Outsider]:
    async with httpx.AsyncClient(trust_env=False, timeout=TIMEOUT_SECONDS) as http:
        yield Outsider(manifest, http)
