"""How commands print data: a table for people, or JSON for programs."""

import json
import sys
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Annotated

import typer

JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
_UNLIMITED_WIDTH = 100_000


def print_rows(rows: Sequence[Mapping[str, object]], *, as_json: bool, if_none: str = "None.") -> None:
    """Every row has the same keys, which head the columns."""
    if as_json:
        print_json(list(rows))
    elif rows:
        print_table(rows)
    else:
        print(if_none)


def print_json(data: object) -> None:
    print(json.dumps(data, indent=2))


def format_time(at: int) -> str:
    return f"{datetime.fromtimestamp(at, UTC):%Y-%m-%d %H:%M} UTC"


def print_table(rows: Sequence[Mapping[str, object]]) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(*(name.upper().replace("_", " ") for name in rows[0]), box=None, pad_edge=False)
    for row in rows:
        table.add_row(*(Text(_cell(value)) for value in row.values()))
    # A pubkey that was cut or folded to fit the terminal could not be copied.
    console = Console(width=_UNLIMITED_WIDTH)
    with console.capture() as captured:
        console.print(table)
    sys.stdout.writelines(f"{line.rstrip()}\n" for line in captured.get().splitlines())


def _cell(value: object) -> str:
    if isinstance(value, list | tuple):
        return "\n".join(map(_cell, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    text = "-" if value is None else str(value)
    return "".join(character if character.isprintable() else " " for character in text)
