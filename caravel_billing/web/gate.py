"""What a reverse proxy asks before it passes a connection on. Answered ahead of FastAPI, from memory."""

from typing import Any
from urllib.parse import parse_qs

from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from caravel_billing.config import Config
from caravel_billing.core.tenants.gate import Gate

PATH = "/gate"
CERTIFICATE_PATH = "/gate/certificate"

_NO_STORE = {"Cache-Control": "no-store"}
_STARTING = PlainTextResponse("Billing is starting.\n", 503, _NO_STORE | {"Retry-After": "1"})
_ONLY_GET = PlainTextResponse("Ask with GET.\n", 405, {"Allow": "GET, HEAD"})


def _documented(operation: str, summary: str, place: str, name: str, status: str, yes: str) -> dict[str, Any]:
    refusal = {"description": "It may not", "content": {"text/plain": {"schema": {"type": "string"}}}}
    parameter = {"name": name, "in": place, "required": True, "schema": {"type": "string"}}
    described = {"tags": ["gate"], "operationId": operation, "summary": summary, "parameters": [parameter]}
    return {"get": described | {"responses": {status: {"description": yes}, "403": refusal}}}


OPENAPI_PATHS = {
    PATH: _documented(
        "ask_gate", "May this host be served?", "header", "X-Forwarded-Host", "204", "It may, on X-Relay-Plan"
    ),
    CERTIFICATE_PATH: _documented(
        "ask_for_certificate", "May this host have a certificate?", "query", "domain", "200", "It may"
    ),
}


def answering_proxies(config: Config, gate: Gate) -> dict[str, ASGIApp]:
    """By path. Every refusal is the same, so a stranger cannot tell a debt from a name that is unknown."""
    text = f"This relay is not available. Its owner can see why at {config.public_url}/account\n"
    refusal = PlainTextResponse(text, 403, _NO_STORE)
    granted = PlainTextResponse("ok\n", 200, _NO_STORE)

    async def may_serve(scope: Scope, receive: Receive, send: Send) -> None:
        # A list is refused: Traefik routes the host "pizza:443,pasta" to pizza, and hands it on as it came.
        claimed = b",".join(value for name, value in scope["headers"] if name == b"x-forwarded-host")
        if b"," not in claimed and (plan := gate.plan_served_at(claimed.decode("latin-1"))):
            headers = [(b"x-relay-plan", plan.encode()), (b"cache-control", b"no-store")]
            await send({"type": "http.response.start", "status": 204, "headers": headers})
            await send({"type": "http.response.body"})
        else:
            await refusal(scope, receive, send)

    async def may_have_certificate(scope: Scope, receive: Receive, send: Send) -> None:
        host = parse_qs(scope["query_string"].decode("latin-1")).get("domain", [""])[-1]
        await (granted if gate.may_have_certificate(host) else refusal)(scope, receive, send)

    def guarded(answer: ASGIApp) -> ASGIApp:
        async def app(scope: Scope, receive: Receive, send: Send) -> None:
            chosen = _ONLY_GET if scope["method"] not in ("GET", "HEAD") else answer
            await (chosen if gate.is_loaded else _STARTING)(scope, receive, send)

        return app

    return {PATH: guarded(may_serve), CERTIFICATE_PATH: guarded(may_have_certificate)}
