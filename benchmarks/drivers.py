"""aiosqlite against the store's own threads, on webhooks and on renewals."""

from benchmarks import crowds, webhooks
from benchmarks.figures import Figure, Options

LAUNCHERS = {"threads": (), "aiosqlite": ("-m", "benchmarks.on_aiosqlite")}
TENANTS = 200


async def measure(options: Options) -> list[Figure]:
    taken, renewed = [], []
    async with webhooks.open_bench(options) as bench:
        for run in range(options.runs):
            rates = {}
            for name, launcher in LAUNCHERS.items():
                url = f"sqlite:///{options.folder / name}{run}.db"
                flood = (await webhooks.on_daemon(bench, url, launcher))[0].flood
                folder = options.folder / f"{name}{run}"
                burst = await crowds.renew(folder, options.count(TENANTS), {}, launcher=launcher)
                rates[name] = flood.per_second, burst.rate
            taken.append(rates["aiosqlite"][0] / rates["threads"][0])
            renewed.append(rates["aiosqlite"][1] / rates["threads"][1])
    return [Figure("webhooks, aiosqlite's rate against ours", taken), Figure("renewals, likewise", renewed)]
