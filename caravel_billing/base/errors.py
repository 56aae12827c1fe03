"""One exception tree. Every message is a sentence that is safe to show: it holds no secret."""

from collections.abc import Sequence


class BillingError(Exception):
    """Anything that this package raises on purpose. `code` is the slug that the HTTP API answers with."""

    code = "error"

    def __init__(self, message: str, *, code: str | None = None) -> None:
        super().__init__(message)
        if code is not None:
            self.code = code


class ConfigError(BillingError):
    """The configuration cannot be run. `problems` has one line for each cause."""

    code = "bad-config"

    def __init__(self, problems: Sequence[str]) -> None:
        super().__init__("\n".join(problems))
        self.problems = tuple(problems)


class InvalidInput(BillingError):
    """A value is malformed or out of range."""

    code = "invalid-input"


class NotFound(BillingError):
    """No tenant, relay or invoice has that id."""

    code = "not-found"


class Refused(BillingError):
    """The request is well formed, but the present state does not allow it."""

    code = "refused"


class OverLimit(BillingError):
    """It has been asked for too often. There is room again after `wait_seconds`."""

    code = "rate-limited"

    def __init__(self, message: str, *, wait_seconds: int) -> None:
        super().__init__(message)
        self.wait_seconds = wait_seconds


class Unavailable(BillingError):
    """Something that we depend on gave no usable answer. Trying again later may work."""

    code = "unavailable"
