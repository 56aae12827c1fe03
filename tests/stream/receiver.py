"""A webhook endpoint on loopback, which believes only what Standard Webhooks' own library verifies."""

import base64
from contextlib import asynccontextmanager

from standardwebhooks import Webhook
from starlette.requests import Request
from starlette.responses import Response

from caravel_billing.sandbox.loopback import serving

SECRET = "whsec_" + base64.b64encode(bytes(range(224, 256))).decode()
TOKEN = "hushhush"


class Receiver:
    def __init__(self):
        self.url = None
        self.status = 204
        self.answer = None  # an async function that gives the response, instead
        self.requests, self.accepted = [], []

    def table(self, **more):
        return {"url": self.url, "secret": SECRET, **more}

    @property
    def ids(self):
        return [message["data"]["id"] for message in self.accepted]

    @property
    def app(self):
        async def app(scope, receive, send):
            request = Request(scope, receive)
            message = Webhook(SECRET).verify(await request.body(), dict(request.headers))
            self.requests.append(request)
            response = await self.answer(message) if self.answer else Response(status_code=self.status)
            if response.status_code < 300:
                self.accepted.append(message)
            await response(scope, receive, send)

        return app


@asynccontextmanager
async def receiving():
    receiver = Receiver()
    async with serving(receiver.app) as origin:
        receiver.url = f"{origin}/{TOKEN}?token={TOKEN}"
        yield receiver
