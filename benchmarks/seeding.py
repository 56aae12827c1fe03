"""Fills a SQLite database with copies of one paying tenant, by bulk insert.

The model's texts hold `{pubkey}` and `{tag}`, and each copy gets its own.
"""

import hashlib
import json
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import asdict
from pathlib import Path

from caravel_billing.base.clock import DAY, HOUR, Clock, add_months, month_start
from caravel_billing.base.money import MICROCENTS
from caravel_billing.core.credit import ledger
from caravel_billing.gateways.invoice_backend import Line
from caravel_billing.store import records as r
from caravel_billing.store.credit_records import CASH, Balance, Entry
from caravel_billing.store.opening import open_database
from caravel_billing.store.schema import TABLES
from caravel_billing.store.transaction import UNNUMBERED
from caravel_billing.store.usage_records import Accrual, Reading, Use
from caravel_billing.store.work_records import Run, Work

PUBKEY, TAG = "{pubkey}", "{tag}"
TAG_LENGTH = 24
PLANS = {"basic": 500, "growth": 2500}  # a tenant has one relay on each
METER = "storage_bytes"
METERED = {"meters": [{"id": METER, "kind": "gauge", "pricing": "hourly"}]}
MONTHS_PAID = 3
DAYS_CHARGED = 3
DEPOSIT_MICROCENTS = 2000 * MICROCENTS
RELAY_DAY_MICROCENTS = 163_000
CASH_MICROCENTS = DEPOSIT_MICROCENTS - DAYS_CHARGED * len(PLANS) * RELAY_DAY_MICROCENTS
# Stored as done, so that a daemon starts with only the work of every start.
SCHEDULES = ("usage_tick", "usage_settlement", "usage_day", "statements", "usage_health", "prune", "report")


def made_up_pubkeys(count: int) -> list[str]:
    return [hashlib.sha256(str(n).encode()).hexdigest() for n in range(count)]


def tag_of(pubkey: str) -> str:
    return pubkey[:TAG_LENGTH]


async def seed(path: Path, pubkeys: Sequence[str], subscription: r.Subscription) -> None:
    """`subscription` is the model's. One tenant's rows end up far apart, as years of use would leave them."""
    clock = Clock()
    async with open_database(f"sqlite:///{path}", clock) as db:
        await db.write(lambda tx: tx.add(*(Run(name, tx.now, tx.now, {}) for name in SCHEDULES)))
    add_copies(path, pubkeys, _model(subscription, clock.now()))


def add_copies(path: Path, pubkeys: Sequence[str], model: Iterable[object]) -> None:
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(
            "PRAGMA journal_mode=OFF; PRAGMA cache_size=-1000000; CREATE TEMP TABLE copies (pubkey, tag)"
        )
        connection.executemany("INSERT INTO copies VALUES (?, ?)", [(p, tag_of(p)) for p in sorted(pubkeys)])
        for record in model:
            _copy(connection, record)
        connection.commit()
        connection.execute("PRAGMA journal_mode=WAL")


def _copy(connection: sqlite3.Connection, record: object) -> None:
    table = TABLES[type(record)]
    names = [column.name for column in table.columns if column.autoincrement is not True]
    fields = (getattr(record, name) for name in names)
    values = [json.dumps(each) if isinstance(each, dict | list) else each for each in fields]
    stamped = f"replace(replace(?, '{PUBKEY}', pubkey), '{TAG}', tag)"
    terms = [stamped if "{" in str(value) else "?" for value in values]
    columns = ", ".join(f'"{name}"' for name in names)
    connection.execute(f"INSERT INTO {table.name} ({columns}) SELECT {', '.join(terms)} FROM copies", values)


def _model(subscription: r.Subscription, now: int) -> Iterator[object]:
    since = add_months(subscription.period_end, -MONTHS_PAID)
    yield r.Tenant(
        PUBKEY, since, TAG, stripe_customer_id=f"cus_{TAG}", stripe_subscription_id=subscription.id
    )
    yield subscription
    yield Work("tenant", PUBKEY)
    yield r.Notice(UNNUMBERED, f"low:{TAG}", PUBKEY, "balance_low", {}, since, since, since, "sent")
    for item in subscription.items:
        yield from _relay(item["plan"], item["id"], since, now)
    for month in range(MONTHS_PAID):
        yield from _paid_month(subscription, since, month)
    yield from _credit(since)


def _relay(plan: str, item_id: str, since: int, now: int) -> Iterator[object]:
    name, yesterday = f"{TAG}-{plan}", (now - HOUR) // DAY * DAY - DAY
    yield r.Relay(name, PUBKEY, name, plan, since, stripe_subscription_item_id=item_id, synced=True)
    state = {"plan": plan, "status": "active"}
    yield r.Activity(UNNUMBERED, PUBKEY, since, "create_relay", "relay", name, state)
    yield Reading(name, METER, yesterday, 5 * 2**30, {})
    yield Accrual(PUBKEY, yesterday, name, METER, RELAY_DAY_MICROCENTS, 1356, 24, yesterday, yesterday + DAY)
    charged = DAYS_CHARGED * RELAY_DAY_MICROCENTS
    yield Use(name, METER, month_start(now), PUBKEY, charged_microcents=charged, prepaid_microcents=charged)


def _paid_month(subscription: r.Subscription, since: int, month: int) -> Iterator[object]:
    start, end = add_months(since, month), add_months(since, month + 1)
    invoice_id, payment_id, total = f"in_{month}{TAG}", f"pay_{month}{TAG}", sum(PLANS.values())
    yield r.Invoice(
        id=invoice_id,
        tenant=PUBKEY,
        customer=f"cus_{TAG}",
        status="paid",
        reason="renewal" if month else "first",
        currency="usd",
        amount_due=total,
        amount_remaining=0,
        period_start=start,
        period_end=end,
        created_at=start,
        lines=[asdict(Line(f"1 x {plan}", amount, start, end)) for plan, amount in PLANS.items()],
        subscription_id=subscription.id,
        paid_at=start,
        paid_by="wallet",
        payment_id=payment_id,
    )
    yield r.Payment(payment_id, PUBKEY, invoice_id, "wallet", total, start, "applied")


def _credit(since: int) -> Iterator[object]:
    daily = len(PLANS) * RELAY_DAY_MICROCENTS
    yield Entry(
        UNNUMBERED, f"deposit:{TAG}", PUBKEY, "deposit", ledger.LIGHTNING, CASH, DEPOSIT_MICROCENTS, since, {}
    )
    for day in range(DAYS_CHARGED):
        at = since + day * DAY
        yield Entry(UNNUMBERED, f"usage:{PUBKEY}:{at}", PUBKEY, "usage", CASH, ledger.USAGE, daily, at, {})
    yield Balance(PUBKEY, ledger.LIGHTNING, -DEPOSIT_MICROCENTS)
    yield Balance(PUBKEY, ledger.USAGE, DAYS_CHARGED * daily)
    yield Balance(PUBKEY, CASH, CASH_MICROCENTS)
