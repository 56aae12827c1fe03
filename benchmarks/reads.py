"""The pay page and a tenant's reads, with a hundred times the tenants."""

import statistics
import time
from collections import defaultdict
from collections.abc import Sequence

import httpx

from benchmarks import seeding
from benchmarks.crowd import open_crowd
from benchmarks.figures import Figure, Options
from caravel_billing.sandbox.people import Person

TENANTS = (1_000, 100_000)
READERS = 200  # in each run, and new ones each time, so that no cache of the daemon's holds their rows
WARM_UP_READERS = 10
# Each read's path, and a text that its answer has only if the tenant's rows were found.
READS = {
    "pay page": ("/pay/{tag}", "{tag}-growth"),
    "tenant": ("/tenants/{pubkey}", "cus_{tag}"),
    "relays": ("/tenants/{pubkey}/relays", "{tag}-growth"),
    "invoices": ("/tenants/{pubkey}/invoices", "in_2{tag}"),
    "balance": ("/tenants/{pubkey}/balance", str(seeding.CASH_MICROCENTS)),
    "ledger": ("/tenants/{pubkey}/ledger", str(seeding.DEPOSIT_MICROCENTS)),
    "estimate": ("/tenants/{pubkey}/estimate", "{tag}-growth"),
}


async def measure(options: Options) -> list[Figure]:
    few, many = map(options.count, TENANTS)
    people = [Person() for _ in range(few)]
    pubkeys = [person.pubkey for person in people]
    async with (
        open_crowd(options.folder / "few", pubkeys) as small,
        open_crowd(options.folder / "many", pubkeys + seeding.made_up_pubkeys(many - few)) as large,
        small.daemon() as quiet,
        large.daemon() as busy,
        httpx.AsyncClient(trust_env=False) as http,
    ):
        for daemon in (quiet, busy):  # no read is to compete with the sweep of the start
            await daemon.sweep()
        urls, readers = (small.api_url, large.api_url), min(READERS, max(1, few // options.runs))
        await _read(http, urls, people[-WARM_UP_READERS:])
        runs = [await _read(http, urls, people[n :: options.runs][:readers]) for n in range(options.runs)]
    figures = []
    for name in READS:
        less, more = ([run[name, url] for run in runs] for url in urls)
        figures += [
            Figure(f"{name}, {few:,} tenants", less, "ms"),
            Figure(f"{name}, {many:,} tenants", more, "ms"),
            Figure(f"{name}, ratio", [b / a for a, b in zip(less, more, strict=True)], "times", at_most=1.5),
        ]
    return figures


async def _read(
    http: httpx.AsyncClient, api_urls: Sequence[str], people: Sequence[Person]
) -> dict[tuple[str, str], float]:
    """The median milliseconds, by read and daemon. The daemons take turns, and turns at going first."""
    samples = defaultdict(list)
    for n, person in enumerate(people):
        blanks = {"pubkey": person.pubkey, "tag": seeding.tag_of(person.pubkey)}
        for name, (path, proof) in READS.items():
            for api_url in api_urls[:: -1 if n % 2 else 1]:
                url = api_url + path.format(**blanks)
                headers = {"Authorization": person.authorization(url, "GET")}
                began = time.perf_counter()
                response = await http.get(url, headers=headers)
                samples[name, api_url].append((time.perf_counter() - began) * 1000)
                if proof.format(**blanks) not in response.raise_for_status().text:
                    raise RuntimeError(f"The {name} lacks the tenant's rows: {response.text}")
    return {key: statistics.median(each) for key, each in samples.items()}
