"""What Stripe will do by itself, and when."""

import heapq
import itertools
from collections.abc import Callable, Iterator

Action = Callable[[], object]


class Agenda:
    """At most one coming action for each object."""

    def __init__(self) -> None:
        self._heap: list[tuple[int, int, str]] = []
        self._planned: dict[str, tuple[int, Action]] = {}
        self._tickets = itertools.count()

    def plan(self, object_id: str, at: int, action: Action) -> None:
        ticket = next(self._tickets)
        self._planned[object_id] = (ticket, action)
        heapq.heappush(self._heap, (at, ticket, object_id))

    def drop(self, object_id: str) -> None:
        self._planned.pop(object_id, None)

    def next_at(self) -> int | None:
        while self._heap:
            at, ticket, object_id = self._heap[0]
            planned = self._planned.get(object_id)
            if planned and planned[0] == ticket:
                return at
            heapq.heappop(self._heap)
        return None

    def due(self, until: int) -> Iterator[tuple[int, Action]]:
        """Takes the actions in time order, including those planned along the way."""
        while (at := self.next_at()) is not None and at <= until:
            yield at, self._planned.pop(heapq.heappop(self._heap)[2])[1]
