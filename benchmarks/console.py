"""Each page of the console, with a hundred times the tenants."""

import html
import re
import sqlite3
import statistics
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, closing
from pathlib import Path

import httpx

from benchmarks import seeding
from benchmarks.crowd import JOB_SECONDS, open_crowd
from benchmarks.figures import Figure, Options
from benchmarks.seeding import PUBKEY, TAG
from caravel_billing.base.clock import DAY, add_months, month_name, month_start
from caravel_billing.operations.report.recent import MAX_SMALL_ACTIVITIES, REPORT_COPIES
from caravel_billing.sandbox.people import Person
from caravel_billing.store import records as r
from caravel_billing.store.document_records import Document
from caravel_billing.store.reversal_records import Reversal
from caravel_billing.store.transaction import UNNUMBERED
from caravel_billing.store.usage_records import Statement
from caravel_billing.store.work_records import AdminAction

TENANTS = (1_000, 100_000)
LOOKS = 30  # at each page in each run, each time for another tenant
IN_TROUBLE = 60  # of each kind, at both sizes: they fill a page, and are the harder to find among many
# Each page's path, and a text that it has only if its rows were found.
PAGES = {
    "first page": ("/admin", "About to be suspended"),
    "report": ("/admin/report", "growth"),
    "last month's report": ("/admin/report?month={last_month}", "growth"),
    "a tenant": ("/admin/tenants/{pubkey}", "{tag}-growth"),
    "search by key": ("/admin/search?q={pubkey}", "{tag}-growth"),
    "search by a name's start": ("/admin/search?q={tag}-g", "{tag}-growth"),
    "search by number": ("/admin/search?q=N{tag}", "{tag}-growth"),
    "search by customer": ("/admin/search?q=cus_{tag}", "{tag}-growth"),
    "search in vain": ("/admin/search?q=cus_none{tag}", ""),
    "tenants": ("/admin/tenants", "-growth"),
    "older tenants": ("/admin/tenants{older}", "-growth"),
    "tenants past due": ("/admin/tenants?only=past+due", "-growth"),
    "suspended tenants": ("/admin/tenants?only=suspended", "-growth"),
    "unreachable tenants": ("/admin/tenants?only=unreachable", "-growth"),
    "relays": ("/admin/relays", "-growth"),
    "active relays": ("/admin/relays?only=active", "-growth"),
    "delinquent relays": ("/admin/relays?only=delinquent", "-growth"),
    "banned relays": ("/admin/relays?only=banned", "-growth"),
    "invoices": ("/admin/invoices", "$30.00"),
    "paid invoices": ("/admin/invoices?only=paid", "$30.00"),
    "open invoices": ("/admin/invoices?only=open", "$30.00"),
    "security log": ("/admin/log", "give_credit"),
}


async def measure(options: Options) -> list[Figure]:
    few, many = map(options.count, TENANTS)
    pubkeys = seeding.made_up_pubkeys(many)
    async with (
        _signed_in(options.folder / "few", pubkeys[:few]) as small,
        _signed_in(options.folder / "many", pubkeys) as large,
    ):
        await _look((small, large), pubkeys[:2])
        runs = [
            await _look((small, large), pubkeys[n : few : options.runs][-LOOKS:]) for n in range(options.runs)
        ]
    figures = []
    for name in PAGES:
        less, more = ([run[name, browser] for run in runs] for browser in (small, large))
        figures += [
            Figure(f"{name}, {few:,} tenants", less, "ms"),
            Figure(f"{name}, {many:,} tenants", more, "ms"),
            Figure(f"{name}, ratio", [b / a for a, b in zip(less, more, strict=True)], "times", at_most=2),
        ]
    return figures


@asynccontextmanager
async def _signed_in(folder: Path, pubkeys: Sequence[str]) -> AsyncIterator[httpx.AsyncClient]:
    """An admin's browser, once the daemon has made the reports that a first look asks for."""
    admin, now = Person(), int(time.time())
    async with open_crowd(folder, pubkeys, **{"server.admins": [admin.pubkey]}) as crowd:
        with closing(sqlite3.connect(folder / "seeded.db")) as seeded, seeded:
            # Both read stored reports. One that worked them out would be slower, and flatter the ratio.
            seeded.execute(
                "UPDATE sqlite_sequence SET seq = seq + ? WHERE name = 'activities'", [MAX_SMALL_ACTIVITIES]
            )
        seeding.add_copies(folder / "seeded.db", pubkeys, _history(now))
        options = {"base_url": crowd.api_url, "follow_redirects": True, "timeout": JOB_SECONDS}
        async with crowd.daemon() as daemon, httpx.AsyncClient(trust_env=False, **options) as browser:
            await daemon.sweep()
            _make_trouble(daemon.database, pubkeys[: min(IN_TROUBLE * 2, len(pubkeys) // 2)], now)
            url = f"{crowd.api_url}/login-links"
            link = await browser.post(url, headers={"Authorization": admin.authorization(url, "POST")})
            (
                await browser.post(link.json()["data"]["url"], headers={"Origin": crowd.api_url})
            ).raise_for_status()
            await daemon.rest(REPORT_COPIES)
            yield browser


def _history(now: int) -> Iterator[object]:
    """What the console reads of each tenant, beyond the model's rows."""
    since, invoice_id = add_months(now, -2) + DAY, f"in_0{TAG}"
    for plan in seeding.PLANS:
        state = {"plan": plan, "status": "active"}
        yield r.Activity(UNNUMBERED, PUBKEY, since, "update_relay", "relay", f"{TAG}-{plan}", state)
    yield r.Quote(TAG, PUBKEY, invoice_id, "auto", "lnbc", 3000, 30_000, "100000", since, since, None)
    yield Document(
        invoice_id, "invoice", PUBKEY, invoice_id, since, "usd", {}, {}, [], [], 3000, number=f"N{TAG}"
    )
    yield Reversal(f"re_{TAG}", PUBKEY, invoice_id, "refund", 100, "succeeded", since)
    yield Statement(f"st_{TAG}", PUBKEY, month_start(since), "closed", [], [], 0, 0, 0, 0, since, [])
    yield AdminAction(UNNUMBERED, since, "cli:root", "give_credit", {"tenant": PUBKEY}, PUBKEY)


def _make_trouble(database: sqlite3.Connection, pubkeys: Sequence[str], now: int) -> None:
    """After the sweep, and with no work due, so that the daemon leaves it as it is."""
    late, suspended = ([(pubkey,) for pubkey in pubkeys[n::2]] for n in range(2))
    failed_at = now - 6 * DAY
    with database:
        for change, rows in (
            (f"tenants SET past_due_at = {failed_at}, unreachable_since = {now} WHERE pubkey = ?", late),
            (
                f"invoices SET status = 'open', amount_remaining = amount_due, failed_at = {failed_at} "
                "WHERE tenant = ? AND id LIKE 'in_2%'",
                late,
            ),
            (f"tenants SET suspended_at = {now}, suspension_cause = 'overdue' WHERE pubkey = ?", suspended),
            ("relays SET status = 'delinquent' WHERE tenant = ?", suspended),
            (f"relays SET banned_at = {now} WHERE tenant = ?", late),
        ):
            database.executemany(f"UPDATE {change}", rows)


async def _look(
    browsers: Sequence[httpx.AsyncClient], pubkeys: Sequence[str]
) -> dict[tuple[str, httpx.AsyncClient], float]:
    """The median milliseconds, by page and browser. The daemons take turns, and turns at going first."""
    samples = defaultdict(list)
    last_month = month_name(add_months(month_start(int(time.time())), -1))
    older = {browser: await _link_to_older(browser) for browser in browsers}
    for n, pubkey in enumerate(pubkeys):
        blanks = {"pubkey": pubkey, "tag": seeding.tag_of(pubkey), "last_month": last_month}
        for name, (path, proof) in PAGES.items():
            for browser in browsers[:: -1 if n % 2 else 1]:
                began = time.perf_counter()
                response = await browser.get(path.format(**blanks, older=older[browser]))
                samples[name, browser].append((time.perf_counter() - began) * 1000)
                if proof.format(**blanks) not in response.raise_for_status().text:
                    raise RuntimeError(f"The page for {name} lacks its rows: {response.text}")
    return {key: statistics.median(each) for key, each in samples.items()}


async def _link_to_older(browser: httpx.AsyncClient) -> str:
    found = re.search(r'(\?[^"]*after=[^"]*)"', (await browser.get("/admin/tenants")).text)
    if found is None:
        raise RuntimeError("The list of tenants has only one page: use a larger --scale.")
    return html.unescape(found[1])
