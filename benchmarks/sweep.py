"""The sweep of tenants that already agree with Stripe: its requests, its writes and its longest stall."""

import signal

import anyio

from benchmarks.crowd import Running, check_counts, open_crowd
from benchmarks.figures import Figure, Options
from benchmarks.seeding import made_up_pubkeys

TENANTS = 10_000


async def measure(options: Options) -> list[Figure]:
    tenants, stalls = options.count(TENANTS), anyio.Path(options.folder / "stalls")
    seconds, requests, writes, marked, stalls_ms = [], [], [], [], []
    async with open_crowd(options.folder / "crowd", made_up_pubkeys(tenants)) as crowd:
        for _ in range(options.runs):
            async with crowd.daemon(["-m", "benchmarks.stalls", str(stalls)]) as daemon:
                daemon.process.send_signal(signal.SIGUSR1)
                took, counts = await daemon.sweep()
                check_counts("sweep", counts, subscriptions=tenants)
                seconds.append(took)
                stalls_ms.append(max(map(float, (await stalls.read_text()).split())))
                requests.append(len(daemon.stripe.methods))
                writes.append(sum(method != "GET" for method in daemon.stripe.methods))
                marked.append(max(counts["differing"], _marked(daemon)))
    return [
        Figure(f"sweep of {tenants:,} tenants", seconds, "s"),
        Figure("one subscription", [len(crowd.subscription_json)], "bytes"),
        Figure("Stripe requests since the daemon's start", requests, at_most=110),
        Figure("writes to Stripe", writes, at_most=0),
        Figure("tenants marked", marked, at_most=0),
        Figure("longest event-loop stall", stalls_ms, "ms", at_most=50),
    ]


def _marked(daemon: Running) -> int:
    due = "SELECT key FROM work WHERE kind = 'tenant' AND coalesce(due_at_ms, lease) IS NOT NULL"
    return int(daemon.scalar(f"SELECT count(*) FROM (SELECT tenant FROM hints UNION {due})"))
