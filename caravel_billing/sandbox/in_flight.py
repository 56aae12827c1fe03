"""What has been sent to the daemon over nostr, and is not yet in its database."""

from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager

from caravel_billing.base import keys
from caravel_billing.config import Config
from caravel_billing.daemon import Daemon
from caravel_billing.sandbox.client import NostrEvent, open_client
from caravel_billing.sandbox.lightning_invoice import LightningInvoice
from caravel_billing.sandbox.people import APP_DATA_KIND, GIFT_WRAP_KIND
from caravel_billing.sandbox.stand_ins import StandIns
from caravel_billing.store.records import Quote, StreamRecord
from caravel_billing.store.transaction import Tx


class InFlight:
    """The platform's events, DMs to the robot, and the news of payments. No one acknowledges these."""

    def __init__(self, stand_ins: StandIns) -> None:
        self._relay_url = stand_ins.relay_url
        self._wallets = stand_ins.wallets
        self._seen: set[str] = set()
        self._event_ids: set[str] = set()
        self._wrap_ids: set[str] = set()
        self._payment_hashes: set[str] = set()
        self._wallets_hook = stand_ins.lightning.on_settled
        stand_ins.lightning.on_settled = self._on_settled

    @asynccontextmanager
    async def watching(self, config: Config) -> AsyncIterator[None]:
        """Of the events for a daemon with `config`, notes the newest on entry, then the live ones."""
        robot = keys.pubkey_of(config.nostr.robot_secret.get_secret_value())
        wanted = {
            "kinds": [APP_DATA_KIND],
            "authors": config.stream.platform_pubkeys,
            "#p": [robot],
            "#d": ["caravel/activity", "caravel/usage"],
            "limit": 50,
        }
        async with open_client(self._relay_url) as client:
            await client.subscribe(wanted, self._on_event)
            if self._relay_url in config.nostr.messaging_relays:
                await client.subscribe({"kinds": [GIFT_WRAP_KIND], "#p": [robot]}, self._on_event)
            yield

    async def count(self, daemon: Daemon) -> int:
        self._wrap_ids = {each for each in self._wrap_ids if not daemon.inbox.has_read(each)}
        if self._event_ids or self._payment_hashes:
            arrived = await daemon.services.db.read(
                _arrived, tuple(self._event_ids), tuple(self._payment_hashes)
            )
            self._event_ids -= arrived
            self._payment_hashes -= arrived
        return len(self._event_ids) + len(self._wrap_ids) + len(self._payment_hashes)

    def forget_payments(self) -> None:
        """Nostr relays do not keep notifications, so a daemon that starts now hears of no earlier payment."""
        self._payment_hashes.clear()

    def write_off(self) -> None:
        self._event_ids.clear()
        self._wrap_ids.clear()
        self._payment_hashes.clear()

    def _on_event(self, event: NostrEvent) -> None:
        if event["id"] not in self._seen:
            self._seen.add(event["id"])
            (self._wrap_ids if event["kind"] == GIFT_WRAP_KIND else self._event_ids).add(event["id"])

    def _on_settled(self, invoice: LightningInvoice) -> None:
        if self._wallets.notifies_of(invoice):
            self._payment_hashes.add(invoice.payment_hash)
        if self._wallets_hook is not None:
            self._wallets_hook(invoice)


def _arrived(tx: Tx, event_ids: Collection[str], payment_hashes: Collection[str]) -> set[str]:
    stored = {event_id for event_id in event_ids if tx.get(StreamRecord, event_id)}
    quotes = {payment_hash: tx.get(Quote, payment_hash) for payment_hash in payment_hashes}
    return stored | {key for key, quote in quotes.items() if quote is None or quote.paid_at is not None}
