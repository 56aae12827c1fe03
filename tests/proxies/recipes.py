"""Runs a recipe from examples/ on loopback, with its addresses, paths and certificates filled in."""

import os
import re
import shutil
import signal
import socket
import ssl
import subprocess
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import anyio
import httpx
import pytest
from websockets.asyncio.client import connect

from caravel_billing.sandbox.loopback import HOST, free_port
from tests.certificates import write_certificate

EXAMPLES = Path(__file__).parents[2] / "examples"
BILLING, PIZZA, PASTA = "billing.example.com", "pizza.relays.example.com", "pasta.relays.example.com"
PATIENCE_SECONDS = 30


@dataclass
class Proxy:
    """Every connection goes to its port on loopback, whatever host is named."""

    process: subprocess.Popen
    port: int
    tls: ssl.SSLContext
    folder: Path

    async def reload(self):
        program, caddyfile = self.process.args[0], self.folder / "Caddyfile"
        if caddyfile.exists():
            await anyio.run_process([program, "reload", "--force", "--config", caddyfile], env={})
        else:
            self.process.send_signal(signal.SIGHUP)

    def socket(self, host):
        sock = socket.create_connection((HOST, self.port))
        return connect(f"wss://{host}", sock=sock, ssl=self.tls, proxy=None, close_timeout=1)

    @asynccontextmanager
    async def stream(self, host, path="/", headers=(), *, sni=None, method="GET", content=None):
        transport = httpx.AsyncHTTPTransport(verify=self.tls, local_address="127.0.0.7")
        options = {
            "headers": {"Host": host, **dict(headers)},
            "content": content,
            "extensions": {"sni_hostname": sni or host, "target": path.encode()},
        }
        async with (
            httpx.AsyncClient(transport=transport, trust_env=False, timeout=PATIENCE_SECONDS) as http,
            http.stream(method, f"https://{HOST}:{self.port}", **options) as response,
        ):
            yield response

    async def ask(self, *args, **options):
        async with self.stream(*args, **options) as response:
            await response.aread()
            return response


async def until(condition):
    with anyio.fail_after(PATIENCE_SECONDS):
        while not await condition():  # noqa: ASYNC110
            await anyio.sleep(0.05)


@asynccontextmanager
async def running(name, folder, ports, edits=()):
    """`ports` maps the recipe's ports to ours. `edits` are replacements that an operator might make."""
    program = shutil.which(name) or pytest.skip(f"{name} is not on PATH: see CONTRIBUTING.md")
    folder.mkdir()
    ports = {80: free_port(), 443: free_port(), 2893: free_port(), **ports}
    for source in (EXAMPLES / name).iterdir():
        text = source.read_text()
        for old, new in edits:
            text = text.replace(old, new)
        text = re.sub(r":(2892|2893|7777|7778)\b", lambda found: f":{ports[int(found[1])]}", text)
        (folder / source.name).write_text(text)
    arguments, authority = {"caddy": _caddy, "nginx": _nginx, "traefik": _traefik}[name](folder, ports)
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(  # noqa: ASYNC220
            [program, *arguments], stdout=log, stderr=log, env={"HOME": str(folder), "PATH": os.defpath}
        )
    proxy = Proxy(process, ports[443], ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), folder)

    async def is_up():
        assert process.poll() is None
        try:
            proxy.tls.load_verify_locations(authority)
            return (await proxy.ask(BILLING, "/healthz")).is_success
        except (OSError, httpx.TransportError):
            return False

    try:
        await until(is_up)
        yield proxy
    finally:
        process.terminate()
        await anyio.to_thread.run_sync(process.wait)
        print((folder / "log").read_text())


def _fill(file, replacements):
    """Each must be found, or a changed recipe might listen or call outside."""
    text = file.read_text()
    for pattern, value in replacements.items():
        text, count = re.subn(pattern, value, text, flags=re.MULTILINE)
        assert count, pattern
    file.write_text(text)


def _caddy(folder, ports):
    """Caddy's own authority issues the certificates, so it does ask billing before each."""
    options = f"""{{
        admin unix/{folder}/admin
        local_certs
        skip_install_trust
        ocsp_stapling off
        grace_period 1ms
        default_bind {HOST}
        http_port {ports[80]}
        https_port {ports[443]}
        storage file_system {folder}/data"""
    _fill(folder / "Caddyfile", {r"^\{$": options})
    return ["run", "--config", folder / "Caddyfile"], folder / "data/pki/authorities/local/root.crt"


def _nginx(folder, ports):
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    replacements = {
        r"^ *listen \[::\].*\n": "",
        r"listen (80|443)": lambda found: f"listen {HOST}:{ports[int(found[1])]}",
        r"/run|/etc/letsencrypt/live/example.com": str(folder),
        r"/var/log/nginx/error.log": "stderr",
        r"^http \{": "http {" + "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds),
    }
    _fill(folder / "nginx.conf", replacements)
    return ["-e", "stderr", "-c", folder / "nginx.conf", "-g", "daemon off;"], _certificate(folder)


def _traefik(folder, ports):
    replacements = {
        r'":(80|443)"': lambda found: f'"{HOST}:{ports[int(found[1])]}"',
        r"\{certResolver: letsencrypt\}": "{}",
        r"^certificatesResolvers:\n(.+\n)+": "",
        r"/etc/traefik": str(folder),
        r"checkNewVersion: false\n  sendAnonymousUsage: false": r"\g<0>",
    }
    _fill(folder / "traefik.yml", replacements)
    pair = f"{{certFile: {folder}/fullchain.pem, keyFile: {folder}/privkey.pem}}"
    _fill(folder / "routes.yml", {r"^http:": f"tls: {{certificates: [{pair}]}}\nhttp:"})
    return [f"--configFile={folder}/traefik.yml"], _certificate(folder)


def _certificate(folder):
    return write_certificate(folder, BILLING, "*.relays.example.com")
