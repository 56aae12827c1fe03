"""Only a signed-in admin reaches the console. That is decided for each request, by `server.admins`."""

from typing import Annotated

from fastapi import APIRouter, Depends

from caravel_billing.web.pages.routing import PageRoute
from caravel_billing.web.pages.sessions import MaybeViewer, Viewer
from caravel_billing.web.responses import Forbidden, Unauthorized


async def _admin(viewer: MaybeViewer) -> Viewer:
    if viewer is None:
        raise Unauthorized("The console is for admins. On the server, `caravel-billing login` gives a link.")
    if not viewer.is_admin:
        raise Forbidden("This is only for the pubkeys in server.admins.")
    return viewer


Admin = Annotated[Viewer, Depends(_admin)]


def admin_router() -> APIRouter:
    return APIRouter(prefix="/admin", route_class=PageRoute, dependencies=[Depends(_admin)])
