"""What one row of a spreadsheet says, or all that is wrong with it. It is pure."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from caravel_billing.base.clock import add_months
from caravel_billing.base.errors import InvalidInput
from caravel_billing.base.host_names import is_host, short_name
from caravel_billing.base.keys import parse_pubkey
from caravel_billing.config import Config
from caravel_billing.operations.importing.sheet_dates import parse_paid_until
from caravel_billing.operations.importing.sheet_file import REQUIRED, SheetRow

T = TypeVar("T")

MAX_YEARS_AHEAD = 10
_SHOWN_CHARS = 24  # of a cell; too few to give away a secret that was pasted in the wrong column


@dataclass(frozen=True)
class ListedRelay:
    row: int
    tenant: str
    name: str
    plan: str
    paid_until: int | None


@dataclass(frozen=True)
class Problem:
    row: int
    cause: str


def parse_row(config: Config, row: SheetRow, now: int) -> ListedRelay | list[Problem]:
    if row.is_too_wide:
        return [
            Problem(
                row.number, "It has more cells than the header: put quotes around one that holds a separator."
            )
        ]
    problems = []

    def read(column: str, parse: Callable[[str], T]) -> T | None:
        text = row.cells.get(column, "")
        try:
            if text.lower().startswith("nsec1"):
                raise InvalidInput(f"The {column} is a secret key (nsec), which must not be in this file.")
            if not text and column in REQUIRED:
                raise InvalidInput(f"The {column} is empty.")
            return parse(text) if text else None
        except InvalidInput as error:
            problems.append(Problem(row.number, str(error)))
            return None

    tenant = read("tenant", lambda text: parse_pubkey(text.removeprefix("nostr:")))
    name = read("name", lambda text: _name(config, text))
    plan = read("plan", lambda text: _plan(config, text))
    paid_until = read("paid until", lambda text: _paid_until(text, now))
    if tenant and name and plan and not problems:
        return ListedRelay(row.number, tenant, name, plan, paid_until)
    return problems


def _name(config: Config, text: str) -> str:
    if "\ufffd" in text:
        raise InvalidInput("The name has a letter that cannot be read: save the file as CSV in UTF-8.")
    if not is_host(name := short_name(text, config.gate.domain)):
        raise InvalidInput(
            f"{text[:_SHOWN_CHARS]!r} is not a relay's name: give a subdomain, a host, or a URL with no path."
        )
    return name


def _plan(config: Config, text: str) -> str:
    """By its id, or else by its id or name in any letter case."""
    if text in config.plans_by_id:
        return text
    plans = config.plans_by_id.values()
    found = [plan.id for plan in plans if text.casefold() in (plan.id.casefold(), plan.name.casefold())]
    if len(found) != 1:
        known = ", ".join(found or config.plans_by_id)
        raise InvalidInput(f"{text[:_SHOWN_CHARS]!r} is not the id of a plan: give one of {known}.")
    return found[0]


def _paid_until(text: str, now: int) -> int:
    if (moment := parse_paid_until(text)) > add_months(now, 12 * MAX_YEARS_AHEAD):
        raise InvalidInput(f"The date {text!r} is over {MAX_YEARS_AHEAD} years away: check its year.")
    return moment
