"""The stand-in over HTTP, with plain pages behind the links that it hands out."""

from collections.abc import Awaitable, Callable, MutableMapping
from html import escape
from typing import Any

from caravel_billing.sandbox.stripe.account import Obj
from caravel_billing.sandbox.stripe.cards import TEST_CARDS
from caravel_billing.sandbox.stripe.forms import pairs_of
from caravel_billing.sandbox.stripe.refusals import Refusal
from caravel_billing.sandbox.stripe.stand_in import Reply, StripeStandIn

Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
App = Callable[[Message, Receive, Send], Awaitable[None]]

# For each page: the kind of object behind it, and what its form does.
_PAGES: dict[str, tuple[str, Callable[[StripeStandIn, str, str], Obj]]] = {
    "invoice": ("invoice", StripeStandIn.pay_hosted_invoice),
    "checkout": ("checkout.session", StripeStandIn.complete_checkout),
    "portal": ("billing_portal.session", StripeStandIn.add_card_in_portal),
}


def stripe_app(stand_in: StripeStandIn) -> App:
    async def app(scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            for stage in ("startup", "shutdown"):
                await receive()
                await send({"type": f"lifespan.{stage}.complete"})
        elif scope["type"] == "http" and (body := await _read_body(receive)) is not None:
            reply = _answer(stand_in, scope, body)
            headers = {**reply.headers, "Content-Length": str(len(reply.body))}
            encoded = [(name.lower().encode(), value.encode()) for name, value in headers.items()]
            await send({"type": "http.response.start", "status": reply.status, "headers": encoded})
            await send({"type": "http.response.body", "body": reply.body})

    return app


async def _read_body(receive: Receive) -> bytes | None:
    """None if the client left halfway: half a form must not be acted on."""
    body = b""
    while (message := await receive())["type"] == "http.request":
        body += bytes(message.get("body", b""))
        if not message.get("more_body"):
            return body
    return None


def _answer(stand_in: StripeStandIn, scope: Message, body: bytes) -> Reply:
    match scope["path"].split("/"):
        case ["", "hosted", page, object_id] if page in _PAGES:
            return _hosted_page(stand_in, page, object_id, body if scope["method"] == "POST" else None)
    headers = {name.decode("latin-1"): value.decode("latin-1") for name, value in scope["headers"]}
    target = f"{scope['path']}?{scope['query_string'].decode('latin-1')}"
    return stand_in.handle(scope["method"], target, body, headers)


def _hosted_page(stand_in: StripeStandIn, page: str, object_id: str, form: bytes | None) -> Reply:
    kind, submit = _PAGES[page]
    try:
        if form is not None:
            card = dict(pairs_of(form.decode(errors="replace"))).get("card", "pm_card_visa")
            submit(stand_in, object_id, card)
        obj = stand_in.peek(kind, object_id)
    except Refusal as refusal:
        return _html(refusal.status, f"<p>{escape(str(refusal))}</p>")
    if page == "invoice":
        amount = f"{obj['amount_due']} in minor units of {obj['currency'].upper()}"
        summary = f"Invoice {obj['number']}, for {amount}, is {obj['status']}."
        is_open = obj["status"] in ("open", "uncollectible")
        return _html(200, f"<p>{escape(summary)}</p>{_card_form('Pay') if is_open else ''}")
    if form is not None:
        back = obj.get("success_url") or obj.get("return_url")
        link = f' <a href="{escape(back)}">Go back</a>' if back else ""
        return _html(200, f"<p>The card is saved.{link}</p>")
    if obj.get("status", "open") != "open":
        return _html(200, f"<p>This session is {obj['status']}.</p>")
    return _html(200, _card_form("Save card"))


def _card_form(action: str) -> str:
    options = "".join(f"<option>{token}</option>" for token in TEST_CARDS)
    field = f'<label>Test card <select name="card">{options}</select></label>'
    return f'<form method="post">{field} <button>{action}</button></form>'


def _html(status: int, content: str) -> Reply:
    page = f'<!doctype html><html lang="en"><title>Stripe stand-in</title><h1>Stripe stand-in</h1>{content}'
    return Reply(status, page.encode(), {"Content-Type": "text/html; charset=utf-8"})
