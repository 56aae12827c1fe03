"""Stripe's webhook. It is answered ahead of FastAPI's router, since renewals arrive by the thousand."""

from typing import Any

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from caravel_billing.gateways.provider import WithoutStripe
from caravel_billing.inbox import WebhookInbox
from caravel_billing.web.envelope import Ok

PATH = "/stripe/webhook"

# The router never sees this route, so it is described by hand.
OPENAPI_PATH: dict[str, Any] = {
    "post": {
        "tags": ["stripe"],
        "summary": "Receive Stripe Event",
        "operationId": "receive_stripe_event",
        "parameters": [
            {"name": "Stripe-Signature", "in": "header", "required": True, "schema": {"type": "string"}}
        ],
        "requestBody": {"required": True, "content": {"application/json": {"schema": {"type": "object"}}}},
        "responses": {
            status: {
                "description": description,
                "content": {"application/json": {"schema": {"$ref": f"#/components/schemas/{schema}"}}},
            }
            for status, description, schema in [
                ("200", "The event is stored", "Ok_NoneType_"),
                ("default", "A refusal or a failure", "Failure"),
            ]
        },
    }
}

_STORED = Ok(data=None).model_dump_json()


def taking_webhooks(app: ASGIApp, inbox: WebhookInbox | None) -> ASGIApp:
    """There is no inbox where there is no Stripe."""

    async def take(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["path"] != PATH:
            return await app(scope, receive, send)
        request = Request(scope, receive)
        if request.method != "POST":
            raise HTTPException(405, headers={"Allow": "POST"})
        if inbox is None:
            raise WithoutStripe
        await inbox.receive(await request.body(), request.headers.get("stripe-signature", ""))
        return await Response(_STORED, media_type="application/json")(scope, receive, send)

    return take
