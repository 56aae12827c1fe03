"""Reading all that a nostr relay has stored, though it caps each answer at a size that it does not tell."""

from collections.abc import Awaitable, Callable, Sequence

import structlog

from caravel_billing.gateways.nostr.events import Event, Filter
from caravel_billing.gateways.nostr.socket import Socket

PAGE_EVENTS = 500
IDS_PER_QUERY = 200
SMALLEST_USUAL_CAP = 100

log = structlog.get_logger()

Take = Callable[[Sequence[Event]], Awaitable[None]]


async def read_since(socket: Socket, wanted: Filter, since: int, take: Take, *, relay: str) -> None:
    """Hand every matching event to `take`, newest page first. Pages overlap."""
    window = {"since": since} if since else {}
    largest = oldest = 0
    one_second_pages: dict[int, set[str]] = {}
    while page := await socket.fetch({**wanted, **window, "limit": PAGE_EVENTS}):
        await take(page)
        if "until" in window:  # live events can swell the first page past the cap
            largest = max(largest, len(page))
        oldest = min(event.created_at for event in page)
        if all(event.created_at == oldest for event in page):
            one_second_pages.setdefault(oldest, set()).update(event.id for event in page)
        # The page may have ended inside its oldest second, and some nostr relays leave out `until` itself.
        window["until"] = min(oldest + 1, window.get("until", oldest + 2) - 1)
        if window["until"] < since:
            break
    for second, known in one_second_pages.items():
        # A page that one second filled hides the rest of that second from any `until`.
        if second > oldest or len(known) >= max(largest, SMALLEST_USUAL_CAP):
            ids = await socket.list_ids({**wanted, "since": second, "until": second + 1})
            if ids is None:
                log.error(
                    "stream_second_unreadable",
                    relay=relay,
                    second=second,
                    problem="This second may hold more events than the nostr relay returns at once, "
                    "and it lacks NIP-77. Have the platform publish them again.",
                )
                continue
            unread = [event_id for event_id in ids if event_id not in known]
            step = min(IDS_PER_QUERY, largest or len(known))
            for start in range(0, len(unread), step):
                await take(await socket.fetch({**wanted, "ids": unread[start : start + step], "limit": step}))
