"""Nostr keys as people write them. No error repeats its input: a secret gets pasted in the wrong place."""

import re

from bech32 import bech32_decode, bech32_encode, convertbits
from coincurve import PrivateKey
from coincurve.utils import GROUP_ORDER_INT

from caravel_billing.base.errors import InvalidInput

_PUBKEY = re.compile(r"[0-9a-f]{64}|npub1[0-9a-z]{58}")
_SECRET = re.compile(r"[0-9a-f]{64}|nsec1[0-9a-z]{58}")


def parse_pubkey(text: str) -> str:
    """Hex or npub, to lower-case hex."""
    text = text.strip().lower()
    if text.startswith("nsec1"):
        raise InvalidInput("That is a secret key (nsec); give the pubkey instead.", code="invalid-pubkey")
    if not _PUBKEY.fullmatch(text):
        raise InvalidInput("A pubkey is 64 hex digits or an npub.", code="invalid-pubkey")
    if (key := _decoded(text)) is None:
        raise InvalidInput("The pubkey is mistyped; copy it again.", code="invalid-pubkey")
    return key.hex()


def parse_secret(text: str) -> str:
    """Hex or nsec, to lower-case hex."""
    text = text.strip().lower()
    if not _SECRET.fullmatch(text):
        raise InvalidInput("A secret key is 64 hex digits or an nsec.")
    if (key := _decoded(text)) is None or not 0 < int.from_bytes(key) < GROUP_ORDER_INT:
        raise InvalidInput("The secret key is mistyped or out of range; copy it again.")
    return key.hex()


def pubkey_of(secret: str) -> str:
    return PrivateKey.from_hex(parse_secret(secret)).public_key_xonly.format().hex()


def new_secret() -> str:
    return PrivateKey().to_hex()


def npub(pubkey: str) -> str:
    return bech32_encode("npub", convertbits(bytes.fromhex(parse_pubkey(pubkey)), 8, 5) or [])


def _decoded(text: str) -> bytes | None:
    """None where the checksum of an npub or nsec fails."""
    if not text.startswith("n"):
        return bytes.fromhex(text)
    _, digits = bech32_decode(text)
    key = convertbits(digits, 5, 8, pad=False) if digits else None
    return bytes(key) if key else None
