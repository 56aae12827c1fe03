"""`server.requests_per_minute`: telling callers apart, and refusing one who asks too often."""

import math
import re
import time
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, IPv6Network, ip_address, ip_network

from starlette.requests import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from caravel_billing.base.errors import NotFound, OverLimit
from caravel_billing.base.priority import low_priority
from caravel_billing.config import Config
from caravel_billing.core.services import Services
from caravel_billing.core.tenants.limits import asker_of
from caravel_billing.core.tenants.sign_ins import signed_in_as
from caravel_billing.store.transaction import Tx
from caravel_billing.web.access import request_signer
from caravel_billing.web.pages.sessions import token_of
from caravel_billing.web.pay.overview import tenant_at
from caravel_billing.web.responses import Unauthorized
from caravel_billing.web.turns import Turns

MAX_CALLERS = 50_000
UNLIMITED_PATHS = ("/healthz", "/readyz")

_SECOND_NS = 10**9
_MINUTE_NS = 60 * _SECOND_NS
# Where a reverse proxy can be. Anyone else's X-Forwarded-For is only their own claim.
_INSIDE = tuple(
    map(ip_network, ("127.0.0.0/8", "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "::1", "fc00::/7"))
)
_WITH_PORT = re.compile(r"\[(.+)\](?::\d+)?|([\d.]+):\d+")
_PAY_LINK = re.compile(r"/pay/[^/]{1,64}")


class RateLimiter:
    """Each caller may spend a minute's requests at once, and earns them back evenly."""

    def __init__(self, per_minute: int, max_callers: int = MAX_CALLERS) -> None:
        self._cost_ns = _MINUTE_NS // per_minute
        self._max_callers = max_callers
        self._refilled_at_ns: OrderedDict[Hashable, int] = OrderedDict()  # longest unheard first

    def spend(self, caller: Hashable, now_ns: int) -> int:
        """0 if the request may go ahead, or else the seconds until one may."""
        refilled_at_ns = max(self._refilled_at_ns.pop(caller, now_ns), now_ns)
        wait_ns = max(0, refilled_at_ns + self._cost_ns - now_ns - _MINUTE_NS)
        self._refilled_at_ns[caller] = refilled_at_ns + (0 if wait_ns else self._cost_ns)
        if len(self._refilled_at_ns) > self._max_callers:
            self._refilled_at_ns.popitem(last=False)
        return math.ceil(wait_ns / _SECOND_NS)


def limiting_rates(app: ASGIApp, services: Services, turns: Turns) -> ASGIApp:
    """Admins go straight through. Anyone else is counted, waits their turn, and gives way to collection."""
    per_minute = services.config.server.requests_per_minute
    allowances = RateLimiter(per_minute) if per_minute else None

    async def limited(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["path"] in UNLIMITED_PATHS:
            return await app(scope, receive, send)
        request = Request(scope)
        key = await _key_of(services, request)
        if key in services.config.server.admins:
            return await app(scope, receive, send)
        if allowances and (wait := allowances.spend(_caller(request, key), time.monotonic_ns())):
            raise OverLimit(
                f"The limit is {per_minute} requests a minute; try again in {wait} s.", wait_seconds=wait
            )
        has_paid = turns.is_long and await services.db.read(_has_paid, services.config, request, key)
        async with turns.take(has_paid=has_paid):
            with low_priority():
                return await app(scope, receive, send)

    return limited


def client_address(peer: str, forwarded_for: Sequence[str]) -> str | None:
    """The nearest address outside our own network, or else what our proxy saw. None if it does not say."""
    inside = []
    for hop in [peer, *reversed(forwarded_for)]:
        address = _parse_address(hop)
        if address is None:
            break
        if not any(address in network for network in _INSIDE):
            # One IPv6 subscriber has a whole /64.
            return str(address if address.version == 4 else IPv6Network((int(address), 64), strict=False))
        inside.append(str(address))
    return inside[1] if len(inside) > 1 else None


async def _key_of(services: Services, request: Request) -> str | None:
    """Who signed the request, or is signed in to the console."""
    if request.scope["path"].startswith("/admin") and (token := token_of(request, services.config)):
        return await services.db.read(signed_in_as, token)
    try:
        return request_signer(services.config, request, body=None)
    except Unauthorized:
        return None


def _has_paid(tx: Tx, config: Config, request: Request, key: str | None) -> bool:
    """By their signature, pay link or cookie."""
    if link := _PAY_LINK.match(request.scope["path"]):
        with suppress(NotFound):
            key = tenant_at(tx, link[0].removeprefix("/pay/")).pubkey
    elif token := token_of(request, config):
        key = signed_in_as(tx, token)
    return key is not None and asker_of(tx, config, key) == "payer"


def _caller(request: Request, key: str | None) -> str:
    peer = request.client.host if request.client else ""
    if address := client_address(peer, ",".join(request.headers.getlist("x-forwarded-for")).split(",")):
        return address
    # Everyone may be arriving from this one peer, so they are told apart by what they hold.
    if link := _PAY_LINK.match(request.scope["path"]):
        return link[0]
    return key or f"unsigned from {peer}"


def _parse_address(text: str) -> IPv4Address | IPv6Address | None:
    text = text.strip()
    if with_port := _WITH_PORT.fullmatch(text):
        text = with_port[1] or with_port[2]
    try:
        address = ip_address(text)
    except ValueError:
        return None
    return (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address
