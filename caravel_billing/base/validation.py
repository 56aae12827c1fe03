"""Outsiders' data: saying what is wrong with it without repeating it, and making its text fit to store."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

MAX_PROBLEMS = 5

MAX_NAME_CHARS = 28  # of a key that the sender chose, which may be a secret in the wrong place
WITHOUT_CONTROLS = r"^[^\u0000-\u001f\u007f-\u009f]*$"  # as Python, JavaScript and Rust all read it

_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_KINDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number with a point",
    str: "text",
    bytes: "text that is not JSON",
    list: "a list",
    dict: "an object",
    type(None): "null",
}
# By the first word of pydantic's type of error.
_WANTED = {
    "int": "a whole number",
    "float": "a number",
    "finite": "a finite number",
    "decimal": "a number",
    "bool": "true or false",
    "string": "text",
    "list": "a list",
    "tuple": "a list",
    "dict": "an object",
    "model": "an object",
}
_RULES = {
    "missing": "is missing",
    "extra_forbidden": "is not a known field",
    "greater_than": "must be above {gt}",
    "greater_than_equal": "must be at least {ge}",
    "less_than": "must be below {lt}",
    "less_than_equal": "must be at most {le}",
    "string_too_short": "must not be empty",
    "string_too_long": "must be at most {max_length} characters long",
    "string_pattern_mismatch": "must hold no control character",
    "string_unicode": "must be text in UTF-8",
    "too_short": "must hold at least {min_length}",
    "too_long": "must hold at most {max_length}",
    "int_parsing_size": "must be a smaller number",
    "decimal_max_places": "must have at most {decimal_places} decimals",
    "json_invalid": "is not valid JSON",
    "literal_error": "must be {expected}",
    "value_error": "{error}",  # our own words
}

Problem = Mapping[str, Any]  # one of pydantic's


def describe_problems(problems: Sequence[Problem], whole: str = "The content") -> str:
    """A sentence for each. No value is repeated, as one may be a wallet's secret."""
    return " ".join(
        f"{dotted(each['loc']) or whole} {what_is_wrong(each)}." for each in problems[:MAX_PROBLEMS]
    )


def what_is_wrong(problem: Problem) -> str:
    """What is wanted, and what kind of value came. It follows the name of the field."""
    if rule := _RULES.get(problem["type"]):
        return rule.format(**problem.get("ctx", {})).removesuffix(".")
    wanted = _WANTED.get(problem["type"].partition("_")[0])
    came = _KINDS.get(type(problem.get("input")), "another kind of value")
    return (
        f"must be {wanted}, not {came}" if wanted and wanted != came else f"cannot be that {came.split()[-1]}"
    )


def dotted(location: Sequence[str | int]) -> str:
    """As `reports[0].value`."""
    names = (each for each in location if each != "[key]")
    shown = (x if isinstance(x, int) or len(x) <= MAX_NAME_CHARS else f"{x[:6]}..." for x in names)
    return "".join(f"[{x}]" if isinstance(x, int) else f".{storable(x)}" for x in shown).lstrip(".")


def storable(text: str) -> str:
    """PostgreSQL's text holds no NUL, and UTF-8 no half of a surrogate pair."""
    return _UNSTORABLE.sub("\N{REPLACEMENT CHARACTER}", text)


def one_line(text: str) -> str:
    return "".join(char if char.isprintable() else " " for char in text).strip()
