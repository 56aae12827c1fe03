"""Reads the three values that billing needs from a bolt11, once its checksum and signature hold."""

import re

from bech32 import CHARSET, bech32_decode
from coincurve import PublicKey

from caravel_billing.gateways.lightning import Bolt11

DEFAULT_EXPIRY_SECONDS = 3600
_PREFIX = re.compile(r"ln(?:bcrt|bc|tbs|tb)(?:(\d+)([munp]?))?")
_PICOBITCOINS = {"": 10**12, "m": 10**9, "u": 10**6, "n": 10**3, "p": 1}
_TIME_WORDS, _SIGNATURE_WORDS = 7, 104  # a word is five bits
_FIELD_WORDS = {"p": 52, "n": 53}  # the payment hash and the node's key, which count at no other length


def read_bolt11(text: str) -> Bolt11:
    """Raises `ValueError`. Without an amount it is for 0."""
    prefix, words = bech32_decode(text)
    amount = _PREFIX.fullmatch(prefix or "")
    if not (amount and words and len(words) > _TIME_WORDS + _SIGNATURE_WORDS):
        raise ValueError("It is no bolt11.")
    signed, signature = words[:-_SIGNATURE_WORDS], words[-_SIGNATURE_WORDS:]
    fields = _fields(signed[_TIME_WORDS:])
    message = amount[0].encode() + _bytes(signed)
    node = PublicKey.from_signature_and_message(_bytes(signature), message).format()
    if "n" in fields and _bytes(fields["n"])[:33] != node:
        raise ValueError("Another node signed it.")
    msats, fraction = divmod(int(amount[1] or 0) * _PICOBITCOINS[amount[2] or ""], 10)
    if fraction or "p" not in fields:
        raise ValueError("It cannot be paid.")
    lifetime = _number(fields["x"]) if "x" in fields else DEFAULT_EXPIRY_SECONDS
    return Bolt11(text, _bytes(fields["p"])[:32].hex(), msats, _number(signed[:_TIME_WORDS]) + lifetime)


def _fields(words: list[int]) -> dict[str, list[int]]:
    """The first of each kind."""
    fields: dict[str, list[int]] = {}
    while words:
        kind, length = CHARSET[words[0]], _number(words[1:3])
        if len(words) < 3 + length:
            raise ValueError("A field is cut short.")
        if _FIELD_WORDS.get(kind, length) == length:
            fields.setdefault(kind, words[3 : 3 + length])
        words = words[3 + length :]
    return fields


def _number(words: list[int]) -> int:
    number = 0
    for word in words:
        number = number << 5 | word
    return number


def _bytes(words: list[int]) -> bytes:
    """The last one is filled up with zeros."""
    bits = 5 * len(words)
    return (_number(words) << -bits % 8).to_bytes((bits + 7) // 8)
