"""A clock that can be moved on, so that a month of billing takes a moment."""

from caravel_billing.clock import Clock


class OffsetClock(Clock):
    """Wall time plus an offset. It keeps ticking between moves."""

    def __init__(self) -> None:
        self._offset_ms = 0

    def now_ms(self) -> int:
        return super().now_ms() + self._offset_ms

    def advance_ms(self, span_ms: int) -> None:
        self._offset_ms += span_ms

    def advance_to_ms(self, at_ms: int) -> None:
        """A time that has already passed changes nothing."""
        self.advance_ms(max(0, at_ms - self.now_ms()))
