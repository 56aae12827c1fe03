"""Stripe's webhook. It is answered ahead of FastAPI's router, since renewals arrive by the thousand."""

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from caravel_billing.inbox import WebhookInbox
from caravel_billing.web.envelope import Ok

PATH = "/stripe/webhook"

_STORED = Ok(data=None).model_dump_json()


def taking_webhooks(app: ASGIApp, inbox: WebhookInbox) -> ASGIApp:
    async def take(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["path"] != PATH:
            return await app(scope, receive, send)
        request = Request(scope, receive)
        if request.method != "POST":
            raise HTTPException(405, headers={"Allow": "POST"})
        await inbox.receive(await request.body(), request.headers.get("stripe-signature", ""))
        return await Response(_STORED, media_type="application/json")(scope, receive, send)

    return take
