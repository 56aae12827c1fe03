"""Takes a batch of the platform's reports. A bad one is refused alone, and a repeated one counts once."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from caravel_billing.base.clock import DAY, MINUTE
from caravel_billing.base.errors import InvalidInput
from caravel_billing.base.validation import WITHOUT_CONTROLS, describe_problems, storable
from caravel_billing.config import Config
from caravel_billing.config.values import Quantity
from caravel_billing.core.tenants.transfers import present_key
from caravel_billing.core.usage.corrections import Corrections
from caravel_billing.core.usage.counters import Count, add_counts
from caravel_billing.core.usage.late_readings import change_readings
from caravel_billing.core.usage.pools import addon_of
from caravel_billing.store.records import Relay, relays
from caravel_billing.store.transaction import Tx
from caravel_billing.store.usage_records import ADDON_PREFIX, Pool, Reading, SeenReport, pools
from caravel_billing.work.batches import lock_tenants

MAX_REPORTS = 1_000
MAX_AGE_SECONDS = 90 * DAY
KEEP_SECONDS = MAX_AGE_SECONDS + 32 * DAY  # so that a month is whole while a report can still be dated in it
CLOCK_SLACK_SECONDS = MINUTE

_Name = Annotated[str, Field(min_length=1, max_length=256, pattern=WITHOUT_CONTROLS)]


class Report(BaseModel):
    model_config = ConfigDict(strict=True)

    id: _Name
    relay: _Name
    meter: _Name
    value: Quantity
    at: int | None = Field(default=None, description="Unix seconds; by default, when it was sent.")
    breakdown: dict[_Name, Quantity] | None = Field(default=None, max_length=20)


@dataclass(frozen=True)
class RefusedReport:
    index: int
    id: str | None
    reason: str


@dataclass
class Receipt:
    accepted: int = 0
    repeated: int = 0
    refused: list[RefusedReport] = field(default_factory=list)


def store_reports(tx: Tx, config: Config, batch: Sequence[object], sent_at: int | None = None) -> Receipt:
    """Raises `InvalidInput`, before anything is written, only for a batch that is too long."""
    if len(batch) > MAX_REPORTS:
        raise InvalidInput(f"Send at most {MAX_REPORTS:,} reports at a time.", code="too-many-reports")
    receipt, parsed = Receipt(), [_parse(raw) for raw in batch]
    _follow_transfers(tx, [each for each in parsed if isinstance(each, Report)])
    named = {each.relay for each in parsed if isinstance(each, Report)}
    known = {relay.id: relay for relay in tx.find(Relay, relays.c.id.in_(named))}
    known |= _addons_named(tx, config, named - known.keys())
    good: dict[str, Report] = {}
    for index, (raw, report) in enumerate(zip(batch, parsed, strict=True)):
        reason = report if isinstance(report, str) else _objection(config, known, report, tx.now)
        if reason:
            given = raw.get("id") if isinstance(raw, dict) else None
            receipt.refused.append(
                RefusedReport(index, storable(given[:256]) if isinstance(given, str) else None, reason)
            )
        elif isinstance(report, Report):
            report.at = min(tx.now, report.at or sent_at or tx.now)
            good.setdefault(report.id, report)
    lock_tenants(tx, list({known[each.relay].tenant for each in good.values()}))
    if tx.is_postgres:  # a plan may have changed while we waited for the locks
        known |= {relay.id: relay for relay in tx.find(Relay, relays.c.id.in_(named))}
    new_ids = tx.add_all_new([_seen(each, known[each.relay], tx.now) for _, each in sorted(good.items())])
    _store(tx, config, known, [each for each in good.values() if each.id in new_ids])
    receipt.accepted, receipt.repeated = len(new_ids), len(batch) - len(receipt.refused) - len(new_ids)
    return receipt


def _follow_transfers(tx: Tx, reports: Sequence[Report]) -> None:
    """An add-on's pool may still be named by the key that its tenant had."""
    pools_named = {each.relay.rpartition(":") for each in reports if each.relay.startswith(ADDON_PREFIX)}
    renamed = {f"{addon}:{key}": f"{addon}:{present_key(tx, key)}" for addon, _, key in pools_named}
    for report in reports:
        report.relay = renamed.get(report.relay, report.relay)


def _addons_named(tx: Tx, config: Config, names: set[str]) -> dict[str, Relay]:
    """An add-on's use is counted as that of a relay on a plan of its own, under its pool's id."""
    if not any(name.startswith(ADDON_PREFIX) for name in names):
        return {}
    return {
        pool.id: Relay(pool.id, pool.tenant, addon, addon, pool.created_at)
        for pool in tx.find(Pool, pools.c.id.in_(names))
        if (addon := addon_of(pool)) and addon in config.addons_by_id
    }


def _parse(raw: object) -> Report | str:
    try:
        return Report.model_validate(raw)
    except ValidationError as error:
        return describe_problems(error.errors(), "A report")


def _objection(config: Config, known: dict[str, Relay], report: Report, now: int) -> str | None:
    if report.meter not in config.meters_by_id:
        return f"The meter is unknown: the meters are {', '.join(config.meters_by_id) or 'none'}."
    if report.relay not in known:
        return "The relay is unknown: report it first."
    if known[report.relay].plan in config.addons_by_id and config.meters_by_id[report.meter].kind == "gauge":
        return "An add-on takes only counters."
    if report.at is not None and report.at > now + CLOCK_SLACK_SECONDS:
        return "Its time is in the future: give `at` in Unix seconds."
    if report.at is not None and report.at < now - MAX_AGE_SECONDS:
        return f"Its time is over {MAX_AGE_SECONDS // DAY} days ago."
    return None


def _seen(report: Report, relay: Relay, now: int) -> SeenReport:
    return SeenReport(
        report.id, now, relay.tenant, relay.id, report.meter, relay.plan, report.at, report.value
    )


def _store(tx: Tx, config: Config, known: dict[str, Relay], reports: Sequence[Report]) -> None:
    readings: dict[tuple[str, str, int], Reading] = {}
    counts = []
    for report in reports:
        at, relay = report.at or tx.now, known[report.relay]
        if config.meters_by_id[report.meter].kind == "gauge":
            reading = Reading(relay.id, report.meter, at, report.value, report.breakdown or {})
            readings[relay.id, report.meter, at] = reading
        else:
            counts.append(Count(relay.id, report.meter, relay.tenant, at, report.value, relay.plan))
    change_readings(Corrections(tx, config), known, list(readings.values()))
    add_counts(tx, config, counts)
