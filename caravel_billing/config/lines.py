"""Finds the line of a key for a message, since TOML readers keep no positions."""

import re
from collections import Counter


def line_of(key: str, text: str) -> int | None:
    """`key` is written as in `plans[1].amount`. Failing that, the line of the list or table around it."""
    lines = _lines(text)
    while key and key not in lines:
        key = key[: max(key.rfind("."), key.rfind("["), 0)]
    return lines.get(key)


def _lines(text: str) -> dict[str, int]:
    lines: dict[str, int] = {}
    seen: Counter[str] = Counter()
    table = ""
    for number, line in enumerate(text.split("\n"), start=1):
        if header := re.match(r"\s*(\[\[?)\s*([\w.-]+)\s*\]", line):
            table = header[2]
            parent, _, child = table.partition(".")
            if header[1] == "[[":
                seen[table] += 1
                table = f"{table}[{seen[table] - 1}]"
            elif seen[parent]:
                table = f"{parent}[{seen[parent] - 1}].{child}"
            lines.setdefault(table, number)
        elif pair := re.match(r"""\s*["']?([\w.-]+)["']?\s*=""", line):
            lines.setdefault(f"{table}.{pair[1]}".lstrip("."), number)
    return lines
