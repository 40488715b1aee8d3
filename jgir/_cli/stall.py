"""Notice that a live log has stopped, which must not pass for a healthy plant."""

import collections
import statistics

_LEAST_SECONDS = 10.0
_USUAL_WAITS = 5


class Stall:
    """With no `limit`, in seconds, rows are late after five periods or five usual waits."""

    def __init__(self, limit: float | None, now: float) -> None:
        self._limit, self._last = limit, now
        self._waits: collections.deque[float] = collections.deque([0.0], maxlen=9)
        self._idle = self.stalled = False

    def arrived(self, now: float) -> bool:
        """Rows have come. True if that ends a stall."""
        if self._idle:
            self._waits.append(now - self._last)
        ended, self._last, self._idle, self.stalled = self.stalled, now, False, False
        return ended

    def waiting(self, now: float, period: float) -> float | None:
        """None has come. Gives the seconds since the last, once, when they pass the limit."""
        usual = max(period, statistics.median_low(self._waits))
        limit = self._limit or max(_LEAST_SECONDS, _USUAL_WAITS * usual)
        self._idle = True
        if self.stalled or now - self._last <= limit:
            return None
        self.stalled = True
        return now - self._last
