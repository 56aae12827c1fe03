"""The one change that a command makes to the operator's file. Comments, mode and owner stay."""

import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

import tomlkit

from caravel_billing.config.environment import overridden_keys
from caravel_billing.config.text import read_text
from caravel_billing.config.values import listed


def add_webhook_secret(file: Path, secret: str) -> bool:
    """False where Stripe's secrets are kept elsewhere, or the file cannot be written."""
    if overridden_keys() & {"stripe.secret_key", "stripe.webhook_secret"}:
        return False
    document = tomlkit.parse(read_text(file))
    # An earlier secret stays: its endpoint may still be delivering.
    earlier = listed(document.unwrap()["stripe"].get("webhook_secret", []))
    kept = [each for each in earlier if each] if isinstance(earlier, list) else []
    document["stripe"]["webhook_secret"] = [secret, *kept] if kept else secret
    try:
        _replace(file.resolve(), document.as_string())
    except OSError:
        return False
    return True


def _replace(file: Path, text: str) -> None:
    """All or nothing: the file holds keys that exist nowhere else."""
    before = file.stat()
    descriptor, draft = tempfile.mkstemp(prefix=f".{file.name}.", dir=file.parent)
    try:
        with open(descriptor, "w", encoding="utf-8") as stream:
            os.fchown(descriptor, before.st_uid, before.st_gid)
            os.fchmod(descriptor, stat.S_IMODE(before.st_mode))
            stream.write(text)
            stream.flush()
            os.fsync(descriptor)
        os.replace(draft, file)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(draft)
