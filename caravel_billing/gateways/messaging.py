"""What billing needs to reach a person, and what it hears from one."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Protocol

from caravel_billing.base.errors import Unavailable


class MessageNotAccepted(Unavailable):
    code = "message-not-accepted"


class Delivery(StrEnum):
    ACCEPTED = "accepted"
    NO_INBOX = "no_inbox"  # the lookup worked, and they list no relay for DMs


@dataclass(frozen=True)
class IncomingMessage:
    id: str  # the same however often it is wrapped, and it gives away nothing of the text
    sender: str
    written_at: int  # wall time, by the sender's clock
    text: str = field(repr=False)  # people paste secrets


class Messenger(Protocol):
    async def send(self, pubkey: str, text: str, *, written_at: int) -> Delivery:
        """Raises `MessageNotAccepted` when the lookup failed or no nostr relay took the message.

        The same text and `written_at` (wall time) make the same message, so clients show a repeat once.
        """

    async def send_legacy(self, pubkey: str, text: str, *, written_at: int) -> None:
        """A NIP-04 message, for someone who lists no inbox. Anyone can see who wrote to whom, and when.

        Raises `MessageNotAccepted` unless some nostr relay took it. Clients show a repeat as a new message.
        """
