"""Limiting how often a client may send."""

import time


class RateLimit:
    """A token bucket: `rate` messages a second, in bursts of as many."""

    def __init__(self, rate: float) -> None:
        self.rate = self._left = rate
        self._time = time.monotonic()

    def allows(self) -> bool:
        """Count one message, if it is within the limit."""
        now = time.monotonic()
        self._left, self._time = min(self._left + (now - self._time) * self.rate, self.rate), now
        allowed = self._left >= 1
        self._left -= allowed
        return allowed
