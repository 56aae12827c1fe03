"""Host names as people type them and proxies send them."""

import re
from contextlib import suppress

MAX_HOST_CHARS = 253
_LABEL = re.compile(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?")
_AROUND_HOST = re.compile(r"(?:(?:wss?|https?)://)?(.*?)\.?(?::[0-9]{0,5})?/?", re.DOTALL)


def plain_host(text: str) -> str:
    """In lower case and ASCII, without a scheme, port or final dot. It may still be no valid host."""
    found = _AROUND_HOST.fullmatch(text.strip()[: 2 * MAX_HOST_CHARS].lower())
    host = found[1] if found else ""
    if not host.isascii():
        with suppress(UnicodeError):
            return host.encode("idna").decode()
    return host


def is_host(host: str) -> bool:
    return len(host) <= MAX_HOST_CHARS and all(_LABEL.fullmatch(label) for label in host.split("."))


def short_name(text: str, domain: str) -> str:
    """One spelling for each host: `a` for `a.<domain>`, and any other host whole."""
    host = plain_host(text)
    label, _, rest = host.partition(".")
    return label if domain and rest == domain else host


def full_host(name: str, domain: str) -> str:
    return name if "." in name or not domain else f"{name}.{domain}"
