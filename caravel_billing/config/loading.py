"""Reads the file, lays credentials and the environment over it, and reports every problem at once."""

import codecs
import difflib
import os
import re
import tomllib
import typing
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import SecretStr, ValidationError
from pydantic_core import ErrorDetails

from caravel_billing.config import checks
from caravel_billing.config.lines import line_of
from caravel_billing.config.sections import Config, Section
from caravel_billing.errors import ConfigError

UNIT_DATABASE_URL = "sqlite:////var/lib/caravel-billing/billing.db"
SHORT_NAMES = {
    "STRIPE_SECRET_KEY": ("stripe", "secret_key"),
    "STRIPE_WEBHOOK_SECRET": ("stripe", "webhook_secret"),
    "NWC_URL": ("lightning", "nwc_url"),
    "DATABASE_URL": ("database", "url"),
    "ROBOT_SECRET": ("nostr", "robot_secret"),
}
_TOML_SLIPS = (
    (r"^\s*```", "remove the ``` lines that were copied with it"),
    (r"[\u00a0\u200b\u202f]", "it holds a no-break or invisible space, so type the line again"),
    (r"[\u2018\u2019\u201c\u201d]", "replace its curly quotes with straight ones"),
    (r"^\s*\w*(amount|deposit|statement)\s*=.*[$.,]", "count the smallest unit: for $5.00 write 500"),
)
_TOML_RULE = 'write each key once, as key = "text" or key = 123'
Location = Sequence[str | int]


def config_path(path: str | os.PathLike[str] | None = None) -> Path:
    return Path(path or os.environ.get("CARAVEL_CONFIG") or "config.toml")


def load_config(path: str | os.PathLike[str] | None = None) -> Config:
    """Reads `path`, else `$CARAVEL_CONFIG`, else `./config.toml`. Raises `ConfigError`."""
    return read_config(config_path(path))


def read_config(file: Path, *, needs_webhook_secret: bool = True) -> Config:
    """Only `doctor` does without that secret, since it is what fetches one."""
    text = read_text(file)
    raw = _parse_toml(file, text)
    origins = {}
    for name, location, value in _overrides(os.environ):
        put(raw, location, value)
        origins[_dotted(location)] = name
    try:
        config = parse_config(raw)
    except ConfigError as error:
        excused = None if needs_webhook_secret else checks.NO_WEBHOOK_SECRET
        if problems := [_with_origin(line, origins, text) for line in error.problems if line != excused]:
            raise ConfigError(problems) from None
        config = Config.model_validate(raw)
    folder = file.absolute().parent
    is_units_copy = "STATE_DIRECTORY" in os.environ and str(folder) == os.environ.get("CREDENTIALS_DIRECTORY")
    if is_units_copy and (problems := list(_relative_paths(config))):
        raise ConfigError(problems)
    return _anchor_paths(config, folder)


def overridden_keys() -> set[str]:
    return {_dotted(location) for _, location, _ in _overrides(os.environ)}


def parse_config(raw: Mapping[str, Any]) -> Config:
    """Checks values that are laid out as in the file."""
    try:
        config = Config.model_validate(raw)
    except ValidationError as error:
        faults = [fault for fault in error.errors() if fault["type"] != "default_factory_not_called"]
        raise ConfigError([*map(_describe, faults), *_problems_beside(raw, faults)]) from None
    if problems := list(checks.problems(config)):
        raise ConfigError(problems)
    return config


def put(raw: dict[str, Any], location: Sequence[str], value: object) -> None:
    """Sets one key, making the sections on the way."""
    for name in location[:-1]:
        raw = raw.setdefault(name, {})
        if not isinstance(raw, dict):
            raise ConfigError([f"{_dotted(location)} cannot be set by itself: {name} is not a section"])
    raw[location[-1]] = value


def read_text(file: Path) -> str:
    """A file as editors save it: UTF-8 or UTF-16, with any line ending."""
    try:
        data = file.read_bytes()
    except FileNotFoundError:
        raise ConfigError([f"{file} does not exist: write one with `caravel-billing init`"]) from None
    except OSError as error:
        raise ConfigError([f"{file} cannot be read: {error.strerror}"]) from None
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return re.sub(r"\r\n?", "\n", data.decode(encoding))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError([f"{file} line {line} is in an unknown encoding: save the file as UTF-8"]) from None


def _parse_toml(file: Path, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # The line is described, never quoted: it may hold a secret.
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else ""
        cure = next((cure for mark, cure in _TOML_SLIPS if re.search(mark, line)), _TOML_RULE)
        raise ConfigError([f"{file} is not valid TOML: {error}: {cure}"]) from None


def _overrides(environ: Mapping[str, str]) -> Iterator[tuple[str, Sequence[str], str]]:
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
    }
    for key, (path, example) in paths.items():
        if path and not os.path.isabs(path):
            yield f'{key} is a relative path, which cannot work under systemd: write it as "{example}"'


def _anchor_paths(config: Config, folder: Path) -> Config:
    """Paths start at the file, so that a command run from elsewhere starts no second, empty database."""
    database, nostr = config.database, config.nostr
    if database.sqlite_path:
        database = database.model_copy(
            update={"url": SecretStr(f"sqlite:///{folder / database.sqlite_path}")}
        )
    if nostr.templates:
        nostr = nostr.model_copy(update={"templates": str(folder / nostr.templates)})
    return config.model_copy(update={"database": database, "nostr": nostr})


def _problems_beside(raw: Mapping[str, Any], faults: Sequence[ErrorDetails]) -> list[str]:
    """What else is wrong once the malformed keys are set aside, so that one run shows it all."""
    if any(fault["loc"] in (("environment",), ("billing", "mode")) for fault in faults):
        return []  # these say which rules apply, and their defaults may be the wrong guess
    rest = {name: dict(value) if isinstance(value, dict) else value for name, value in raw.items()}
    for fault in faults:
        section, *keys = fault["loc"]
        if keys and isinstance(table := rest.get(str(section)), dict):
            table.pop(keys[0], None)
        else:
            rest.pop(str(section), None)
    told = tuple(_dotted(fault["loc"][:2]) + end for fault in faults for end in " .:")
    return [line for line in checks.problems(Config.model_validate(rest)) if not line.startswith(told)]


def _describe(fault: ErrorDetails) -> str:
    key = _dotted(fault["loc"])
    if fault["type"] == "extra_forbidden":
        return f"{key} is not a known key: {_suggestion(fault['loc'])}"
    if fault["type"] == "missing":
        return f"{key} is missing: add it"
    if fault["type"] == "model_type":
        return f"{key} must be a section of keys, not a single value"
    if fault["type"] == "tuple_type":
        return f"{key} must be a list: write [...], or [[{key}]] above each table"
    reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "must", 1)
    return f"{key} {reason}" if reason.startswith(("is ", "must ", "has ")) else f"{key}: {reason}"


def _suggestion(location: Location) -> str:
    *sections, name = [part for part in location if isinstance(part, str)]
    known = list(known_keys(Config))
    siblings = [key[-1] for key in known if list(key[:-1]) == sections]
    elsewhere = [key for key in known if key[-1] == name]
    if elsewhere:
        return f"did you mean {_dotted(elsewhere[0])}?"
    if close := difflib.get_close_matches(name.lower(), siblings, n=1, cutoff=0.5):
        return f"did you mean {_dotted([*location[:-1], close[0]])}?"
    return f"remove it, or use one of {', '.join(siblings)}"


def known_keys(model: type[Section], prefix: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    for name, field in model.model_fields.items():
        yield (*prefix, name)
        for inner in (field.annotation, *typing.get_args(field.annotation)):
            if isinstance(inner, type) and issubclass(inner, Section):
                yield from known_keys(inner, (*prefix, name))


def _dotted(location: Location) -> str:
    # A secret pasted where a key belongs must not be repeated.
    names = [part if isinstance(part, int) or len(part) <= 28 else f"{part[:6]}..." for part in location]
    return "".join(f"[{name}]" if isinstance(name, int) else f".{name}" for name in names).lstrip(".")
