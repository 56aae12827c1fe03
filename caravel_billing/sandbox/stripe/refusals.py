"""Stripe's error responses."""

from typing import Any


class Refusal(Exception):
    """A request that Stripe would answer with an error. `error` is the body's `error` object."""

    def __init__(
        self, message: str, *, status: int = 400, type: str = "invalid_request_error", **details: Any
    ) -> None:
        super().__init__(message)
        self.status = status
        self.code: str | None = details.get("code")
        self.error: dict[str, Any] = {"message": message, "type": type}
        self.error.update((name, value) for name, value in details.items() if value is not None)
        if self.code:
            self.error["doc_url"] = f"https://stripe.com/docs/error-codes/{self.code.replace('_', '-')}"


class BadParameter(Refusal):
    """Refused before any work began, so an idempotency key is not spent on it."""


def missing_parameter(param: str) -> BadParameter:
    return BadParameter(f"Missing required param: {param}.", code="parameter_missing", param=param)


def not_modelled(what: str, param: str | None = None) -> BadParameter:
    return BadParameter(f"Stripe accepts {what}, but the stand-in does not model it.", param=param)


def no_such(kind: str, object_id: str, param: str | None = None) -> Refusal:
    """A 404 for an id in the path, and a 400 for one in the parameter `param`."""
    return Refusal(
        f"No such {kind}: '{object_id}'",
        status=400 if param else 404,
        code="resource_missing",
        param=param or "id",
    )
