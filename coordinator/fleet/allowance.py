"""How much one device may add to the coordinator's disk."""

import math

from protocol.units import DAY_S

SAVED_DAYS = 16
"""A device that was away brings its reports all at once."""


class Allowance:
    """So many bytes a day. What is not used is saved up, for a while."""

    def __init__(self, daily_bytes: int) -> None:
        self.refused_s = -math.inf
        self._daily_bytes = daily_bytes
        self._spent_bytes = 0.0
        self._at_s = 0.0

    def take(self, size_bytes: int, now_s: float) -> bool:
        """Returns whether it is covered. If not, nothing is taken."""
        earned_bytes = max(0.0, now_s - self._at_s) / DAY_S * self._daily_bytes
        self._spent_bytes, self._at_s = max(0.0, self._spent_bytes - earned_bytes), now_s
        if self._spent_bytes + size_bytes > SAVED_DAYS * self._daily_bytes:
            self.refused_s = now_s
            return False
        self._spent_bytes += size_bytes
        return True
