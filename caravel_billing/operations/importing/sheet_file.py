"""Reads a spreadsheet's CSV as people save it: any encoding or separator, under any title."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from caravel_billing.base.errors import InvalidInput

MAX_BYTES = 20_000_000
MAX_ROWS = 10_000
MAX_TITLE_ROWS = 50
SEPARATORS = ",;\t|"
REQUIRED = ("tenant", "name", "plan")
HEADINGS = {
    "tenant": ("tenant", "pubkey", "npub", "public key", "tenant pubkey", "owner"),
    "name": ("name", "subdomain", "relay", "relay name", "relay url", "host", "url"),
    "plan": ("plan", "plan id", "tier"),
    "paid until": ("paid until", "paid through", "paid to", "paid till", "expires", "expiry"),
}
_COLUMN_OF = {each.replace(" ", ""): column for column, headings in HEADINGS.items() for each in headings}
_LIKE_PAID_TIME = re.compile(r"renew|expir|until|valid|\bdue\b|\bends?\b|\bnext\b|\bpaid\b", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\x1a"))


@dataclass(frozen=True)
class SheetRow:
    number: int  # as a spreadsheet shows it
    cells: dict[str, str]  # by the keys of `HEADINGS`
    is_too_wide: bool = False


@dataclass(frozen=True)
class Sheet:
    rows: list[SheetRow]
    has_dates: bool
    unread_columns: list[str]


def read_sheet(path: Path) -> Sheet:
    try:
        with path.open("rb") as file:
            return parse_sheet(file.read(MAX_BYTES + 1))
    except OSError as error:
        raise InvalidInput(f"{path} cannot be read: {error.strerror}.") from None


def parse_sheet(data: bytes) -> Sheet:
    """Raises `InvalidInput` for what is wrong with the file as a whole."""
    if len(data) > MAX_BYTES:
        raise InvalidInput(f"The file is over {MAX_BYTES // 10**6} MB: split it, and import each part.")
    if not (text := _decoded(data)).strip():
        raise InvalidInput("The file is empty.")
    separator, header_number, header = _find_header(text)
    columns, rows = _columns(header), list[SheetRow]()
    for number, cells in islice(_records(text, separator), header_number, None):
        if not any(cells) or cells == header:
            continue
        if len(rows) == MAX_ROWS:
            raise InvalidInput(f"The file has over {MAX_ROWS:,} relays: split it, and import each part.")
        found = {column: cells[place] if place < len(cells) else "" for column, place in columns.items()}
        rows.append(SheetRow(number, found, is_too_wide=any(cells[len(header) :])))
    unread = [heading for place, heading in enumerate(header) if heading and place not in columns.values()]
    if "paid until" not in columns and (likely := next(filter(_LIKE_PAID_TIME.search, unread), None)):
        raise InvalidInput(
            f"The column {likely[:40]!r} is not read, so everyone would be billed from now. If it holds "
            'the last day that was paid for, head it "paid until". If not, add an empty column of that name.'
        )
    return Sheet(rows, "paid until" in columns, unread)


def _decoded(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InvalidInput("The file is a workbook: save its sheet as CSV, and import that.")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if (start := data[:1000]).count(0) > len(start) // 4:
        return data.decode(
            "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le", "replace"
        )
    # Older encodings agree on ASCII. Any other letter is harmless in a title, and refused in a name.
    return data.decode("utf-8-sig", "replace")


def _records(text: str, separator: str, *, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    # Strict, or a quote that is never closed would swallow the rows below it.
    lines = (line.rstrip(" \r\n") + "\n" for line in io.StringIO(text.replace("\r\r\n", "\n"), newline=None))
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict), 0
    try:
        for number, cells in enumerate(reader, 1):
            yield number, [_plain(cell) for cell in cells]
    except csv.Error:
        if strict:
            raise InvalidInput(
                f"Row {number + 1} has a stray quotation mark or an overlong cell: mend it."
            ) from None


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).translate(_INVISIBLE).strip()


def _find_header(text: str) -> tuple[str, int, list[str]]:
    """The separator, and the number and cells of the first row that names every required column."""
    missing = list(REQUIRED)
    for separator in SEPARATORS:
        for number, cells in islice(_records(text, separator, strict=False), MAX_TITLE_ROWS):
            named = set(map(_column_of, cells))
            if not (lacking := [each for each in REQUIRED if each not in named]):
                return separator, number, cells
            missing = min(missing, lacking, key=len)
    raise InvalidInput(
        f"The file has no column headed {' or '.join(missing)}. Above the relays it needs a row such as: "
        f"{','.join(HEADINGS)}"
    )


def _column_of(heading: str) -> str | None:
    """A remark in brackets is no part of it, as in "Paid until (UTC)"."""
    return _COLUMN_OF.get(re.sub(r"\(.*\)|[\W_]", "", heading[:100].lower()))


def _columns(header: Sequence[str]) -> dict[str, int]:
    places: dict[str, int] = {}
    for place, heading in enumerate(header):
        if (column := _column_of(heading)) and places.setdefault(column, place) != place:
            raise InvalidInput(
                f"The columns {header[places[column]]!r} and {heading!r} could both be the {column}: "
                "give the other one another heading."
            )
    return places
