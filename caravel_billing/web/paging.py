"""The `limit` and `after` that every list takes."""

from collections.abc import Sequence
from typing import Annotated, Protocol, TypeVar

from fastapi import Depends, Query

from caravel_billing.store.paging import Page, UnknownCursor

MAX_LIMIT = 1_000_000


async def _page(
    limit: Annotated[
        int | None, Query(ge=1, le=MAX_LIMIT, description="At most this many; all without it.")
    ] = None,
    after: Annotated[str | None, Query(description="The id, or pubkey, of the last item received.")] = None,
) -> Page:
    return Page(limit, after or None)


Paging = Annotated[Page, Depends(_page)]


class _HasId(Protocol):
    @property
    def id(self) -> str: ...


Item = TypeVar("Item", bound=_HasId)


def page_of(items: Sequence[Item], page: Page) -> Sequence[Item]:
    """For a list that is not in the database. Stripe's too: it would take another tenant's id as a cursor."""
    cursors = [None, *(item.id for item in items)]
    if page.after not in cursors:
        raise UnknownCursor
    return items[cursors.index(page.after) :][: page.limit]
