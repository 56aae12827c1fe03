"""Long work says how far it has come. Unless a command is watching, no one hears."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Watcher = Callable[[str, int, int | None], None]

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def advance(what: str, count: int = 1, *, of: int | None = None) -> None:
    """`what` labels a running count, as in "Tenants checked". `of` is where it will end, if that is known."""
    if watcher := _watcher.get():
        watcher(what, count, of)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)
