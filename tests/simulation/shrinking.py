"""Leaves parts out of a failing history for as long as it fails in the same way."""

from tests.simulation.history import PARTS


def shrink(still_fails, kept, tries):
    """Gives the parts that are left. Each of the tries is one call of `still_fails`, with some of `kept`."""
    kept = [part for part in PARTS if part in kept]
    size = max(1, len(kept) // 4)
    while True:
        before = kept
        for end in range(len(before), 0, -size):
            if not tries:
                return kept
            tries -= 1
            fewer = [part for part in kept if part not in before[max(0, end - size) : end]]
            if still_fails(fewer):
                kept = fewer
        if size == 1 and kept == before:
            return kept
        size = max(1, size // 2)
