"""Reads the file, lays credentials and the environment over it, and reports every problem at once."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import SecretStr, ValidationError

from caravel_billing.base.errors import ConfigError
from caravel_billing.base.validation import dotted
from caravel_billing.config import checks, validation_errors
from caravel_billing.config.currency import validated
from caravel_billing.config.environment import overrides
from caravel_billing.config.sections import Config
from caravel_billing.config.text import line_of, parse_toml, read_text

UNIT_DATABASE_URL = "sqlite:////var/lib/caravel-billing/billing.db"


def config_path(path: str | os.PathLike[str] | None = None) -> Path:
    return Path(path or os.environ.get("CARAVEL_CONFIG") or "config.toml")


def load_config(path: str | os.PathLike[str] | None = None) -> Config:
    """Reads `path`, else `$CARAVEL_CONFIG`, else `./config.toml`. Raises `ConfigError`."""
    return read_config(config_path(path))


def read_config(file: Path, *, needs_webhook_secret: bool = True) -> Config:
    """Only `doctor` does without that secret, since it is what fetches one."""
    text = read_text(file)
    raw = parse_toml(file, text)
    origins = {}
    for name, location, value in overrides(os.environ):
        put(raw, location, value)
        origins[dotted(location)] = name
    try:
        config = parse_config(raw)
    except ConfigError as error:
        excused = None if needs_webhook_secret else checks.NO_WEBHOOK_SECRET
        if problems := [_with_origin(line, origins, text) for line in error.problems if line != excused]:
            raise ConfigError(problems) from None
        config = validated(raw)
    folder = file.absolute().parent
    is_units_copy = "STATE_DIRECTORY" in os.environ and str(folder) == os.environ.get("CREDENTIALS_DIRECTORY")
    if is_units_copy and (problems := list(_relative_paths(config))):
        raise ConfigError(problems)
    return _anchor_paths(config, folder)


def parse_config(raw: Mapping[str, Any]) -> Config:
    """Checks values that are laid out as in the file."""
    try:
        config = validated(raw)
    except ValidationError as error:
        raise ConfigError(validation_errors.problems(raw, error)) from None
    if problems := list(checks.problems(config)):
        raise ConfigError(problems)
    return config


def put(raw: dict[str, Any], location: Sequence[str], value: object) -> None:
    """Sets one key, making the sections on the way."""
    for name in location[:-1]:
        raw = raw.setdefault(name, {})
        if not isinstance(raw, dict):
            raise ConfigError([f"{dotted(location)} cannot be set by itself: {name} is not a section"])
    raw[location[-1]] = value


def _with_origin(problem: str, origins: Mapping[str, str], text: str) -> str:
    """Editing the file would not cure a value that came from elsewhere."""
    key = re.split(r"[ :]", problem)[0]
    if name := origins.get(key.partition("[")[0]):
        return f"{problem} (the value comes from {name})"
    line = line_of(key, text)
    return f"{problem} (line {line})" if line else problem


def _relative_paths(config: Config) -> Iterator[str]:
    """systemd hands over a copy of the file, from which they would lead elsewhere than for commands."""
    paths = {
        "database.url": (config.database.sqlite_path, UNIT_DATABASE_URL),
        "nostr.templates": (config.nostr.templates, "/etc/caravel-billing/templates"),
        "pages.logo": (config.pages.logo, "/etc/caravel-billing/logo.png"),
    }
    for key, (path, example) in paths.items():
        if path and not os.path.isabs(path):
            yield f'{key} is a relative path, which cannot work under systemd: write it as "{example}"'


def _anchor_paths(config: Config, folder: Path) -> Config:
    """Paths start at the file, so that a command run from elsewhere starts no second, empty database."""
    database, nostr, pages = config.database, config.nostr, config.pages
    if database.sqlite_path:
        database = database.model_copy(
            update={"url": SecretStr(f"sqlite:///{folder / database.sqlite_path}")}
        )
    if nostr.templates:
        nostr = nostr.model_copy(update={"templates": str(folder / nostr.templates)})
    if pages.logo:
        pages = pages.model_copy(update={"logo": str(folder / pages.logo)})
    return config.model_copy(update={"database": database, "nostr": nostr, "pages": pages})
