"""The keys that the environment and systemd's credentials set."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from caravel_billing.base.validation import dotted
from caravel_billing.config.text import read_text

SHORT_NAMES = {
    "STRIPE_SECRET_KEY": ("stripe", "secret_key"),
    "STRIPE_WEBHOOK_SECRET": ("stripe", "webhook_secret"),
    "NWC_URL": ("lightning", "nwc_url"),
    "DATABASE_URL": ("database", "url"),
    "ROBOT_SECRET": ("nostr", "robot_secret"),
}


def overridden_keys() -> set[str]:
    return {dotted(location) for _, location, _ in overrides(os.environ)}


def overrides(environ: Mapping[str, str]) -> Iterator[tuple[str, Sequence[str], str]]:
    """Weakest first: credentials, then the environment; in each, short names and then full ones."""
    directory = environ.get("CREDENTIALS_DIRECTORY")
    files = Path(directory).glob("*") if directory else ()
    credentials = {file.name: read_text(file).strip() for file in files if _location(file.name)}
    for source in (credentials, environ):
        for name in sorted(source, key=lambda name: name not in SHORT_NAMES):
            location = _location(name)
            if location and (source[name].strip() or name not in SHORT_NAMES):
                yield name, location, source[name]


def _location(name: str) -> Sequence[str] | None:
    if name == "CARAVEL_ENVIRONMENT" or (name.startswith("CARAVEL_") and "__" in name):
        return name.removeprefix("CARAVEL_").lower().split("__")
    return SHORT_NAMES.get(name)
