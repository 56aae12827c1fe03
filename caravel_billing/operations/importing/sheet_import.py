"""Imports the relays of a spreadsheet in one transaction: all of them, or on any problem none."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from sqlalchemy import select

from caravel_billing.base import progress
from caravel_billing.base.errors import InvalidInput
from caravel_billing.base.host_names import short_name
from caravel_billing.config import Config
from caravel_billing.core.tenants import names, security_log
from caravel_billing.core.tenants.imported_relays import billed_from, import_relay
from caravel_billing.operations.formatting import format_time
from caravel_billing.operations.importing.sheet_file import Sheet
from caravel_billing.operations.importing.sheet_rows import ListedRelay, Problem, parse_row
from caravel_billing.store.records import Relay, tenants
from caravel_billing.store.transaction import Tx


@dataclass
class SheetOutcome:
    imported: bool = False
    tenants: int = 0  # these two count what is new
    relays: int = 0
    prepaid: int = 0  # of those relays; the rest are billed from now
    unchanged: int = 0  # rows whose relay is stored already
    problems: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def import_sheet(tx: Tx, config: Config, sheet: Sheet, *, admin: str, dry_run: bool) -> SheetOutcome:
    outcome = SheetOutcome(notes=list(_notes(sheet)))
    new = _new_relays(tx, config, sheet, outcome)
    known = set(tx.execute(select(tenants.c.pubkey)).scalars())
    outcome.tenants, outcome.relays = len({each.tenant for each in new} - known), len(new)
    outcome.prepaid = sum(billed_from(config, each.plan, each.paid_until, tx.now) > tx.now for each in new)
    if dry_run or outcome.problems or not new:
        return outcome
    for relay in new:
        import_relay(tx, config, relay)
        progress.advance("Relays stored", of=len(new))
    security_log.record(tx, admin, "import_relays", tenants=outcome.tenants, relays=outcome.relays)
    outcome.imported = True
    return outcome


def _notes(sheet: Sheet) -> Iterator[str]:
    if sheet.unread_columns:
        headings = ", ".join(repr(each[:40]) for each in sheet.unread_columns[:20])
        yield f"These columns are not read: {headings}."
    if not sheet.has_dates:
        yield 'There is no column "paid until", so every relay is billed from now.'


def _new_relays(tx: Tx, config: Config, sheet: Sheet, outcome: SheetOutcome) -> list[Relay]:
    """Counts the other rows in `outcome`, as unchanged or as problems."""
    best_last = sorted(tx.find(Relay), key=lambda each: (each.switched_on, each.created_at))
    stored = {short_name(each.subdomain, config.gate.domain): each for each in best_last}
    first_rows: dict[str, int] = {}
    new = []
    for row in sheet.rows:
        progress.advance("Rows checked", of=len(sheet.rows))
        listed = parse_row(config, row, tx.now)
        if not isinstance(listed, ListedRelay):
            outcome.problems += listed
            continue
        relay = stored.get(listed.name)
        try:
            if (first := first_rows.setdefault(listed.name, row.number)) != row.number:
                raise InvalidInput(f"{listed.name} is also in row {first}.")
            if relay and (relay.switched_on or relay.tenant == listed.tenant):
                _check_agrees(config, listed, relay)
                outcome.unchanged += 1
            else:
                relay_id = tx.new_id()
                name = names.free_name(tx, config, listed.name, listed.tenant, relay_id, by_tenant=False)
                new.append(
                    Relay(relay_id, listed.tenant, name, listed.plan, tx.now, paid_until=listed.paid_until)
                )
        except InvalidInput as error:
            outcome.problems.append(Problem(row.number, str(error)))
    return new


def _check_agrees(config: Config, listed: ListedRelay, relay: Relay) -> None:
    if relay.tenant != listed.tenant:
        raise InvalidInput(f"{listed.name} belongs to another tenant, {relay.tenant}.")
    if relay.plan != listed.plan:
        raise InvalidInput(
            f"{listed.name} is stored on {relay.plan}, not {listed.plan}: mend the row, or run `set-plan`."
        )
    since = relay.paid_until or relay.created_at
    wanted = billed_from(config, listed.plan, listed.paid_until, relay.created_at)
    if wanted != since:
        raise InvalidInput(
            f"{listed.name} is stored as billed from {format_time(since)}, not {format_time(wanted)}, "
            "and an import does not change that: mend or remove the row."
        )
