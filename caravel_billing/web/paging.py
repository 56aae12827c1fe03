"""The `limit` and `after` that every list takes."""

from typing import Annotated

from fastapi import Depends, Query

from caravel_billing.store.paging import Page

MAX_LIMIT = 1_000_000


async def _page(
    limit: Annotated[
        int | None, Query(ge=1, le=MAX_LIMIT, description="At most this many; all without it.")
    ] = None,
    after: Annotated[str | None, Query(description="The id, or pubkey, of the last item received.")] = None,
) -> Page:
    return Page(limit, after or None)


Paging = Annotated[Page, Depends(_page)]
