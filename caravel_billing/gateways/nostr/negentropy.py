"""Enough of NIP-77 to list a nostr relay's event ids: reconciliation by a client that holds nothing."""

from io import BytesIO

OPENING = "6100000200"  # version 1; one range, to infinity; an empty list of ids

_VERSION = b"\x61"
_SKIP, _FINGERPRINT, _ID_LIST = range(3)


def reconcile(message: str) -> tuple[list[str], str | None]:
    """The ids in a message, and our reply if it left some range unlisted. Raises `ValueError` on garbage."""
    data = bytes.fromhex(message)
    source = BytesIO(data)
    if source.read(1) != _VERSION:
        raise ValueError("unknown negentropy version")
    ids: list[str] = []
    reply = bytearray(_VERSION)
    finished = True
    while source.tell() < len(data):
        # Our reply has the same ranges, so each bound is copied with its delta encoding intact.
        start = source.tell()
        _varint(source)
        _take(source, _varint(source))
        reply += data[start : source.tell()]
        mode = _varint(source)
        if mode == _FINGERPRINT:
            _take(source, 16)
            reply += bytes([_ID_LIST, 0])
            finished = False
            continue
        if mode == _ID_LIST:
            ids += [_take(source, 32).hex() for _ in range(_varint(source))]
        elif mode != _SKIP:
            raise ValueError("unknown negentropy mode")
        reply.append(_SKIP)
    return ids, None if finished else reply.hex()


def _take(source: BytesIO, size: int) -> bytes:
    if size > 32 or len(chunk := source.read(size)) < size:
        raise ValueError("malformed negentropy message")
    return chunk


def _varint(source: BytesIO) -> int:
    value = 0
    for _ in range(10):
        byte = _take(source, 1)[0]
        value = value << 7 | byte & 0x7F
        if byte < 0x80:
            return value
    raise ValueError("malformed negentropy number")
