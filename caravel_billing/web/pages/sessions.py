"""The cookie of a signed-in browser, and the check that its forms come from our own pages."""

import re
from dataclasses import dataclass, field
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import Depends, Request, Response

from caravel_billing.config import Config
from caravel_billing.core.tenants.sign_ins import signed_in_as
from caravel_billing.web.access import AppServices
from caravel_billing.web.responses import Forbidden

_TOKEN = re.compile(r"[0-9a-f]{64}")


@dataclass(frozen=True)
class Viewer:
    pubkey: str
    is_admin: bool
    token: str = field(repr=False)


def cookie_name(config: Config) -> str:
    """The prefix keeps a tenant's subdomain from setting it, and browsers take it only over https."""
    return ("__Host-" if _is_https(config) else "") + "caravel_sign_in"


def set_cookie(response: Response, config: Config, token: str, seconds: int) -> None:
    response.set_cookie(cookie_name(config), token, seconds, secure=_is_https(config), httponly=True)


def token_in(header: str, name: str) -> str | None:
    """None if there are several: only someone else's page can have set a second."""
    pairs = (each.strip().partition("=") for each in header.split(";"))
    tokens = [value for key, _, value in pairs if key == name]
    return tokens[0] if len(tokens) == 1 and _TOKEN.fullmatch(tokens[0]) else None


def token_of(request: Request, config: Config) -> str | None:
    return token_in("; ".join(request.headers.getlist("cookie")), cookie_name(config))


async def check_origin(request: Request, services: AppServices) -> None:
    """Tenants may serve their own pages on subdomains beside ours, so SameSite is no defence."""
    if request.method in ("GET", "HEAD"):
        return
    ours = urlsplit(services.config.public_url)
    host = ours.netloc.removesuffix(":443" if ours.scheme == "https" else ":80")
    if request.headers.getlist("origin") != [f"{ours.scheme}://{host}"]:
        raise Forbidden(f"That form was not sent from a page at {services.config.public_url}.")


async def _viewer(
    request: Request, services: AppServices, _checked: Annotated[None, Depends(check_origin)]
) -> Viewer | None:
    token = token_of(request, services.config)
    if token and (pubkey := await services.db.read(signed_in_as, token)):
        return Viewer(pubkey, pubkey in services.config.server.admins, token)
    return None


MaybeViewer = Annotated[Viewer | None, Depends(_viewer)]


def _is_https(config: Config) -> bool:
    return config.public_url.startswith("https:")
