"""Marks calls that someone asked for, so that gateways let collection go ahead of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_IS_LOW = ContextVar("is_low_priority", default=False)


@contextmanager
def low_priority() -> Iterator[None]:
    """Holds for every call made inside, and for the tasks that are started there."""
    token = _IS_LOW.set(True)
    try:
        yield
    finally:
        _IS_LOW.reset(token)


def is_low_priority() -> bool:
    return _IS_LOW.get()
