"""The outsiders that tests and the tour play: a hosting platform, and a person with a nostr key."""

import base64
import hashlib
import itertools
import json
import secrets
from collections.abc import Iterable, Mapping
from typing import Any

from nostr_sdk import Event, Keys, PublicKey, UnwrappedGift, nip17_make_private_msg

from caravel_billing.sandbox.client import NostrEvent, open_client, sign
from caravel_billing.sandbox.relay import MAX_EVENTS_PER_SOCKET

APP_DATA_KIND = 78
GIFT_WRAP_KIND = 1059
_INBOX_KIND = 10050
_HTTP_AUTH_KIND = 27235
_ACTIVITY_TOPIC = "caravel/activity"
_BILLING_TOPIC = "caravel/billing"


class Platform:
    """The relay host's own software, which talks to billing over the nostr stream."""

    def __init__(self, secret: str, robot_pubkey: str, relay_url: str) -> None:
        self._keys = Keys.parse(secret)
        self._robot = PublicKey.parse(robot_pubkey)
        self._relay_url = relay_url
        self._highest_seq: dict[object, int] = {}
        self.pubkey = self._keys.public_key().to_hex()

    async def publish(
        self, type: str, relay: Mapping[str, Any], *, seq: int | None = None, **extra: object
    ) -> None:
        """Reports a relay's whole state. Without `seq`, it follows the highest sent for that relay."""
        numbered = {} if seq is None else {"seq": seq}
        await self.publish_many([{"type": type, "relay": dict(relay), **numbered, **extra}])

    async def publish_many(self, payloads: Iterable[Mapping[str, Any]]) -> None:
        """Sends activity payloads in order, thousands to a socket, numbering those that have no `seq`."""
        await self._send(_ACTIVITY_TOPIC, (json.dumps(self._numbered(payload)) for payload in payloads))

    async def publish_raw(self, topic: str, text: str) -> None:
        """Encrypts and sends `text` as it is, well formed or not."""
        await self._send(topic, [text])

    async def billing_events(self) -> list[dict[str, Any]]:
        """What the robot has told this platform, by `seq`."""
        wanted = {
            "kinds": [APP_DATA_KIND],
            "authors": [self._robot.to_hex()],
            "#p": [self.pubkey],
            "#d": [_BILLING_TOPIC],
        }
        async with open_client(self._relay_url, self._keys) as client:
            events = await client.query(wanted)
        payloads = [json.loads(self._keys.nip44_decrypt(self._robot, event["content"])) for event in events]
        return sorted(payloads, key=lambda payload: payload["seq"])

    def _numbered(self, payload: Mapping[str, Any]) -> dict[str, Any]:
        relay_id = payload["relay"].get("id")
        highest = self._highest_seq.get(relay_id, 0)
        seq = payload.get("seq", highest + 1)
        self._highest_seq[relay_id] = max(highest, seq)
        return {**payload, "seq": seq}

    async def _send(self, topic: str, texts: Iterable[str]) -> None:
        tags = [["d", topic], ["p", self._robot.to_hex()]]
        unsent = iter(texts)
        while batch := list(itertools.islice(unsent, MAX_EVENTS_PER_SOCKET)):
            async with open_client(self._relay_url, self._keys) as client:
                for text in batch:
                    content = self._keys.nip44_encrypt(self._robot, text)
                    await client.publish(sign(self._keys, APP_DATA_KIND, content, tags))


class Person:
    """A tenant or an admin, with a new key unless `secret` is given."""

    def __init__(self, secret: str | None = None) -> None:
        self._keys = Keys.generate() if secret is None else Keys.parse(secret)
        self.pubkey = self._keys.public_key().to_hex()
        self.secret = self._keys.secret_key().to_hex()

    async def open_inbox(self, relay_url: str) -> None:
        """Announces that DMs reach this person on that relay."""
        async with open_client(relay_url, self._keys) as client:
            await client.publish(sign(self._keys, _INBOX_KIND, "", [["relay", relay_url]]))

    async def send(self, relay_url: str, pubkey: str, text: str) -> None:
        """A NIP-17 DM, whose wrap is dated up to two days back."""
        wrap = nip17_make_private_msg(self._keys, PublicKey.parse(pubkey), text)
        async with open_client(relay_url, self._keys) as client:
            await client.publish(json.loads(wrap.as_json()))

    async def messages(self, relay_url: str) -> list[str]:
        """The DMs received, oldest first. One that was wrapped twice shows once, as in a real client."""
        async with open_client(relay_url, self._keys) as client:
            wraps = await client.query({"kinds": [GIFT_WRAP_KIND], "#p": [self.pubkey]})
        rumors = {rumor["id"]: rumor for rumor in map(self._unwrap, wraps)}
        # A wrap's date is random; only the rumor's is true.
        ordered = sorted(rumors.values(), key=lambda rumor: (rumor["created_at"], rumor["id"]))
        return [rumor["content"] for rumor in ordered]

    def authorization(self, url: str, method: str, body: bytes | None = None) -> str:
        """The value of a NIP-98 `Authorization` header."""
        # Without the nonce, two like requests in one second would be one event and look like a replay.
        tags = [["u", url], ["method", method], ["nonce", secrets.token_hex(8)]]
        if body is not None:
            tags.append(["payload", hashlib.sha256(body).hexdigest()])
        event = sign(self._keys, _HTTP_AUTH_KIND, "", tags)
        return f"Nostr {base64.b64encode(json.dumps(event).encode()).decode()}"

    def _unwrap(self, wrap: NostrEvent) -> NostrEvent:
        gift = UnwrappedGift.from_gift_wrap(self._keys, Event.from_json(json.dumps(wrap)))
        rumor: NostrEvent = json.loads(gift.rumor().ensure_id().as_json())
        return rumor
