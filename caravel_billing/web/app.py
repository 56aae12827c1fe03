"""Puts the routes together behind their guards."""

from importlib.metadata import version

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware

from caravel_billing.inbox import WebhookInbox
from caravel_billing.parts import Parts
from caravel_billing.web import health, invoices, pay, tenants
from caravel_billing.web.envelope import Failure, answer_error
from caravel_billing.web.guards import answering_errors, capping_bodies
from caravel_billing.web.webhook import taking_webhooks

ROUTERS = (health.router, tenants.router, invoices.router, pay.router)


def build_app(parts: Parts) -> FastAPI:
    app = FastAPI(
        title="caravel-billing",
        version=version("caravel-billing"),
        docs_url=None,  # these two pages load scripts from elsewhere
        redoc_url=None,
        redirect_slashes=False,  # a token is signed for one URL
        strict_content_type=False,  # that guards cookies from other sites, and we have none
        telemetry={"tracing": False, "metrics": False, "logs": False},  # it would record pay links
        responses={"default": {"model": Failure, "description": "A refusal or a failure"}},
        exception_handlers={HTTPException: _answer, RequestValidationError: _answer},
        middleware=[  # outermost first
            Middleware(answering_errors),
            Middleware(capping_bodies),
            Middleware(taking_webhooks, WebhookInbox(parts)),
        ],
    )
    app.state.parts = parts
    for router in ROUTERS:
        app.include_router(router)
    return app


async def _answer(_: Request, error: Exception) -> Response:
    return answer_error(error)
