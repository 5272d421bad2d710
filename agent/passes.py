"""Spacing out the passes over a long list, so that their cost does not grow with how often it changes."""

import math
from collections.abc import Callable

from machine.clock import Clock, Timer

FEW = 128
"""A pass over so many is never put off."""


class Passes:
    """After a pass comes a rest in proportion to its length. One that is put off is made when that ends."""

    def __init__(self, clock: Clock, make_pass: Callable[[], object]) -> None:
        self._clock = clock
        self._make_pass = make_pass
        self._rests_until_s = -math.inf
        self._timer: Timer | None = None

    @property
    def is_owed(self) -> bool:
        return self._timer is not None

    def may_begin(self, length: int, rest_s: float) -> bool:
        """If not, `make_pass` is called when it may."""
        now_s = self._clock.now()
        if length > FEW and now_s < self._rests_until_s:
            self._timer = self._timer or self._clock.call_at(self._rests_until_s, self._end_rest)
            return False
        self.cancel()
        self._rests_until_s = now_s + rest_s if length > FEW else -math.inf
        return True

    def cancel(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _end_rest(self) -> None:
        self._timer, self._rests_until_s = None, -math.inf
        self._make_pass()
