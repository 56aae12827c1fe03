"""Input at ten times each stated size, sent to a daemon whose memory is capped by the kernel."""

import json
import re
import resource
import time
from pathlib import Path

import httpx

from benchmarks.figures import Figure, Options
from benchmarks.processes import memory_mb
from benchmarks.rig import open_rig
from caravel_billing.sandbox.people import Person

HEADROOM_BYTES = 64 * 2**20
WALLET = f"nostr+walletconnect://{'ab' * 32}?secret={'1c' * 32}&relay=wss://wallet.invalid"


async def measure(options: Options) -> list[Figure]:
    async with open_rig(options.folder) as rig:
        outsider, person, slowest = rig.outsider, Person(), []
        pay_path = httpx.URL((await outsider.api(person, "POST", "/tenants"))["pay_url"]).path
        (kibibytes,) = re.findall(r"VmData:\s+(\d+)", Path(f"/proc/{rig.daemon.pid}/status").read_text())  # noqa: ASYNC240
        cap, before_mb = int(kibibytes) * 1024 + HEADROOM_BYTES, memory_mb(rig.daemon)
        resource.prlimit(rig.daemon.pid, resource.RLIMIT_DATA, (cap, cap))
        for _ in range(options.runs):
            seconds = []
            for signer, method, path, body, status in _cases(person, outsider.admin, pay_path):
                url = outsider.manifest.api_url + path
                content = json.dumps(body).encode() if isinstance(body, dict) else body
                token = signer.authorization(url, method) if signer else "Nostr " + "A" * 163_840 * (not body)
                began = time.monotonic()
                answer = await outsider.http.request(
                    method, url, content=content, headers={"Authorization": token.strip()}
                )
                seconds.append(time.monotonic() - began)
                if answer.status_code != status:
                    raise RuntimeError(
                        f"{method} {path} was answered with {answer.status_code}, not {status}."
                    )
            slowest.append(max(seconds))
        await outsider.api(person, "GET", "/identity")
        return [
            Figure("the slowest refusal", slowest, "s", at_most=1),
            Figure("peak memory above idle", [memory_mb(rig.daemon, peak=True) - before_mb], "MB"),
        ]


def _cases(owner: Person, admin: Person, pay_path: str) -> list[tuple[Person | None, str, str, object, int]]:
    tenant, relays = f"/tenants/{owner.pubkey}", "".join(f"&relay=wss://{n}.invalid" for n in range(50))
    return [
        (owner, "PUT", tenant, b" " * 10 * 2**20, 413),
        (None, "POST", "/stripe/webhook", b" " * 10 * 2**20, 413),
        (None, "GET", "/identity", None, 401),
        (None, "POST", pay_path, b"a=1&" * 500, 422),
        (owner, "PUT", tenant, {"nwc_url": f"{WALLET}&x={'x' * 40_960}"}, 422),
        (owner, "PUT", tenant, {"nwc_url": WALLET + relays}, 422),
        (owner, "PUT", tenant, {"billing_name": "x" * 2_000}, 422),
        (owner, "PUT", tenant, {"billing_address": "x" * 5_000}, 422),
        (owner, "PUT", tenant, {"tax_id": "x" * 600}, 422),
        (owner, "POST", "/relays", {"subdomain": "x" * 630, "plan": "free"}, 422),
        (owner, "POST", f"{tenant}/cards", {"return_url": "https://app.invalid/" + "x" * 20_000}, 422),
        (admin, "POST", "/usage", {"reports": [{"id": "r" * 64}] * 10_000}, 422),
    ]
