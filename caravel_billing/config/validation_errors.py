"""Says which keys are unknown or hold the wrong kind of value, each with its cure."""

import difflib
import typing
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from caravel_billing.base.validation import dotted, what_is_wrong
from caravel_billing.config import checks
from caravel_billing.config.currency import validated
from caravel_billing.config.sections import Config, Section

Location = Sequence[str | int]


def problems(raw: Mapping[str, Any], error: ValidationError) -> list[str]:
    faults = [fault for fault in error.errors() if fault["type"] != "default_factory_not_called"]
    return [*map(_describe, faults), *_problems_beside(raw, faults)]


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
    told = tuple(dotted(fault["loc"][:2]) + end for fault in faults for end in " .:")
    return [line for line in checks.problems(validated(rest)) if not line.startswith(told)]


def _describe(fault: ErrorDetails) -> str:
    key = dotted(fault["loc"])
    if fault["type"] == "extra_forbidden":
        return f"{key} is not a known key: {_suggestion(fault['loc'])}"
    if fault["type"] == "missing":
        return f"{key} is missing: add it"
    if fault["type"] == "model_type":
        return f"{key} must be a section of keys, not a single value"
    if fault["type"] == "tuple_type":
        return f"{key} must be a list: write [...], or [[{key}]] above each table"
    reason = what_is_wrong(fault)
    return f"{key} {reason}" if reason.startswith(("is ", "must ", "has ")) else f"{key}: {reason}"


def _suggestion(location: Location) -> str:
    *sections, name = [part for part in location if isinstance(part, str)]
    known = list(known_keys(Config))
    siblings = [key[-1] for key in known if list(key[:-1]) == sections]
    elsewhere = [key for key in known if key[-1] == name]
    if elsewhere:
        return f"did you mean {dotted(elsewhere[0])}?"
    if close := difflib.get_close_matches(name.lower(), siblings, n=1, cutoff=0.5):
        return f"did you mean {dotted([*location[:-1], close[0]])}?"
    return f"remove it, or use one of {', '.join(siblings)}"


def known_keys(model: type[Section], prefix: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    for name, field in model.model_fields.items():
        yield (*prefix, name)
        for inner in (field.annotation, *typing.get_args(field.annotation)):
            if isinstance(inner, type) and issubclass(inner, Section):
                yield from known_keys(inner, (*prefix, name))
