"""Reading gauges: a value at one moment, a whole day of values, and forgetting old ones."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from sqlalchemy import exists, select

from caravel_billing.clock import DAY, month_start
from caravel_billing.config import Config
from caravel_billing.config.sections import Meter
from caravel_billing.store.records import Relay, relays
from caravel_billing.store.transaction import Tx
from caravel_billing.store.usage_records import Reading, Use, readings, uses
from caravel_billing.usage import rating


def values_at(
    tx: Tx, config: Config, pubkeys: Sequence[str], meter: Meter, at: int
) -> list[tuple[Relay, int]]:
    """For each of their relays that is served and metered. One that has not reported reads zero."""
    theirs = (readings.c.relay == relays.c.id) & (readings.c.meter == meter.id) & (readings.c.at <= at)
    latest = select(readings.c.value).where(theirs).order_by(readings.c.at.desc()).limit(1).scalar_subquery()
    rows: Iterable[Any] = tx.execute(
        select(relays, latest).where(relays.c.tenant.in_(pubkeys), relays.c.status == "active")
    )
    found = ((Relay(*row[:-1]), row[-1] or 0) for row in rows)
    return [(relay, value) for relay, value in found if rating.is_metered(config, relay)]


def count_day(tx: Tx, config: Config, pubkeys: Sequence[str], meter: Meter, day: int) -> int:
    """Adds a finished day to each relay's month, once. Gives how many were above their allowance."""
    opening, month = values_at(tx, config, pubkeys, meter, day), month_start(day)
    ids = select(relays.c.id).where(relays.c.tenant.in_(pubkeys))
    that_day = (readings.c.meter == meter.id) & (readings.c.at > day) & (readings.c.at < day + DAY)
    changes = defaultdict(list)
    columns = select(readings.c.relay, readings.c.at, readings.c.value)
    rows: Iterable[Any] = tx.execute(columns.where(readings.c.relay.in_(ids), that_day))
    for relay_id, at, value in rows:
        changes[relay_id].append((at, value))
    stored = tx.find(Use, uses.c.tenant.in_(pubkeys), uses.c.meter == meter.id, uses.c.month == month)
    by_relay, counted = {use.relay: use for use in stored}, []
    for relay, value in opening:
        use = by_relay.get(relay.id) or Use(relay.id, meter.id, month, relay.tenant)
        points = [(day, value), *sorted(changes[relay.id]), (day + DAY, 0)]
        spans = [(held, end - start) for (start, held), (end, _) in pairwise(points)]
        if use.counted_until <= day and (new := rating.with_day(config, relay, meter, use, spans)) != use:
            counted.append(replace(new, counted_until=day + DAY))
    tx.put_all(counted)
    return len(counted)


def forget_before(tx: Tx, pubkeys: Sequence[str], moment: int) -> int:
    """Keeps the reading that still holds at that moment."""
    newer = readings.alias()
    same = (newer.c.relay == readings.c.relay) & (newer.c.meter == readings.c.meter)
    replaced = exists().where(same, newer.c.at > readings.c.at, newer.c.at <= moment)
    ids = select(relays.c.id).where(relays.c.tenant.in_(pubkeys))
    return tx.remove(Reading, readings.c.relay.in_(ids), readings.c.at < moment, replaced)
