"""The moment that a spreadsheet's "paid until" means. What can be read in two ways is refused."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time

from caravel_billing.base.clock import DAY
from caravel_billing.base.errors import InvalidInput

MAX_CHARS = 60
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_TIME = re.compile(
    r"(?:t|,? +)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)? ?(?:z|utc|gmt)? ?([+-]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +")
_DAY = re.compile(r"(\d{1,4}|[a-z]+)[-/., ]+(\d{1,2}|[a-z]+)[-/., ]+(\d{1,4})\.?")


def parse_paid_until(text: str) -> int:
    """A day without a time is paid for to its end. Without a zone, both are in UTC."""
    if len(text) > MAX_CHARS or not text.isascii():
        raise _no_date(text)
    if re.fullmatch(r"[1-9]\d{9}", text):
        return int(text)
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):  # from 1900 or from 1904, depending on the workbook
        raise InvalidInput(f"{text!r} is a count of days: format the column as dates, and save it again.")
    words = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text.lower()))
    clock = _TIME.search(words)
    days = _readings(words[: clock.start()] if clock else words)
    if len(days) > 1:
        first, second, *_ = sorted(days)
        raise InvalidInput(f"The date {text!r} could be {first} or {second}: write it as one of those.")
    try:
        moment = datetime.combine(days.pop(), _time_of(clock) if clock else time(tzinfo=UTC))
    except (KeyError, ValueError):
        raise _no_date(text) from None
    return int(moment.timestamp()) + (0 if clock else DAY)


def _readings(text: str) -> set[date]:
    found = _DAY.fullmatch(re.sub(r"^(20\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", text))
    if found is None:
        return set()
    a, b, c = found.groups()
    if a.isdigit() and len(a) == 4:
        orders = [(a, b, c)]
    elif a.isalpha() or b.isalpha():
        orders = [(c, a, b) if a.isalpha() else (c, b, a)]
    else:
        orders = [(c, b, a), (c, a, b), *([(a, b, c)] if len(a) == 2 and len(c) <= 2 else [])]
    days = set()
    for year, month, day in orders:
        with suppress(ValueError):
            if len(year) in (2, 4):
                days.add(date(int(year) + (2000 if len(year) == 2 else 0), _month(month), int(day)))
    return days


def _month(text: str) -> int:
    named = (number for number, name in enumerate(_MONTHS, 1) if len(text) >= 3 and name.startswith(text))
    return next(named, None) or int(text)


def _time_of(clock: re.Match[str]) -> time:
    hour, minute, second, half, offset = clock.groups()
    if half and int(hour) > 12:
        raise ValueError(half)
    hours = int(hour) % 12 + (12 if half == "pm" else 0) if half else int(hour)
    return time.fromisoformat(f"{hours:02}:{minute}:{second or '00'}{offset or 'Z'}")


def _no_date(text: str) -> InvalidInput:
    return InvalidInput(f"{text[:24]!r} is not a date: write it like 2027-03-31, or leave it empty.")
