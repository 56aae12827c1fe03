"""Gateways that call the stand-ins with no socket and no waiting, for when months must pass in seconds."""

import json
from collections.abc import Callable, Mapping
from sqlite3 import Connection as SqliteConnection
from types import MappingProxyType
from typing import Any, TypeVar

import anyio.lowlevel
import stripe
from sqlalchemy import Connection

from caravel_billing.base.keys import pubkey_of
from caravel_billing.config import Config
from caravel_billing.gateways.lightning import Bolt11, PayOutcome, PayReply, Transaction, WalletUnavailable
from caravel_billing.gateways.nostr import replies
from caravel_billing.gateways.nostr.replies import Reply
from caravel_billing.gateways.stripe.calls import StripeCalls
from caravel_billing.gateways.stripe.gateway import StripeGateway
from caravel_billing.sandbox.lightning import OPERATOR, LightningNetwork
from caravel_billing.sandbox.stripe import InProcessClient
from caravel_billing.store.database import Mode
from caravel_billing.store.sqlite import SqliteDatabase

T = TypeVar("T")


class DirectSqlite(SqliteDatabase):
    """The real store without threads or flushes."""

    OPENINGS = MappingProxyType(
        {mode: statements[-1:] for mode, statements in SqliteDatabase.OPENINGS.items()}
    )

    async def run(self, transaction: Callable[[Connection], T], mode: Mode) -> T:
        await anyio.lowlevel.checkpoint_if_cancelled()
        return self._run(transaction, mode)

    def _connect(self) -> SqliteConnection:
        connection = super()._connect()
        connection.execute("PRAGMA synchronous=OFF")
        return connection


def direct_stripe(config: Config, line: InProcessClient) -> StripeGateway | None:
    """None in a mode without Stripe."""
    if not config.mode.uses_stripe:
        return None
    client = stripe.StripeClient(config.stripe.secret_key.get_secret_value(), http_client=line)
    calls = StripeCalls(client, requests_per_second=10**9, retry_seconds=0)
    robot = pubkey_of(config.nostr.robot_secret.get_secret_value())
    return StripeGateway(calls, installation=robot, currency=config.billing.currency)


class DirectOperatorWallet:
    def __init__(self, network: LightningNetwork) -> None:
        self.down = False
        self._network = network

    async def make_invoice(self, *, amount_sats: int, description: str, expiry_seconds: int) -> Bolt11:
        params = {"amount": amount_sats * 1000, "description": description, "expiry": expiry_seconds}
        made = replies.result_of(self._call("make_invoice", params), "make_invoice")
        signed = self._network.invoices[made["payment_hash"]]
        return Bolt11(signed.text, signed.payment_hash, signed.amount_sats * 1000, signed.expires_at)

    async def lookup(self, payment_hash: str) -> Transaction | None:
        return replies.looked_up(self._call("lookup_invoice", {"payment_hash": payment_hash}), payment_hash)

    async def list_incoming(self, *, offset: int, limit: int) -> list[Transaction]:
        params = {"type": "incoming", "limit": limit, "offset": offset}
        return replies.listed(self._call("list_transactions", params))

    def _call(self, method: str, params: Mapping[str, Any]) -> Reply:
        reply = None if self.down else _ask(self._network, OPERATOR, method, params)
        if reply is None:
            raise WalletUnavailable("The operator's wallet cannot be reached.")
        return reply


class DirectTenantWallets:
    """Silence is reported at once: the clock does not move for `pay_timeout`."""

    def __init__(self, network: LightningNetwork) -> None:
        self.down = False
        self.turns_us_away = False
        self.ids_by_url: dict[str, str] = {}
        self._network = network

    async def pay(self, nwc_url: str, bolt11: str) -> PayReply:
        if self.turns_us_away:
            return PayReply(PayOutcome.TURNED_AWAY, "The nostr relay answered HTTP 429.")
        if self.down or nwc_url not in self.ids_by_url:
            return PayReply(PayOutcome.REFUSED, "The wallet could not be reached.")
        reply = _ask(self._network, self.ids_by_url[nwc_url], "pay_invoice", {"invoice": bolt11})
        if reply is None:
            return PayReply(PayOutcome.UNKNOWN, "The wallet did not answer.")
        return replies.pay_reply(reply)


def _ask(network: LightningNetwork, wallet_id: str, method: str, params: Mapping[str, Any]) -> Reply | None:
    body = network.answer(wallet_id, method, params)
    return None if body is None else replies.parse_reply(json.dumps(body))
