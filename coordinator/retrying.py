"""The coordinator's clock. A timer that finds the disk full tries again later."""

import logging
from collections.abc import Callable
from functools import partial

from machine.clock import Clock, Timer
from protocol.errors import DiskFault
from protocol.units import MINUTE_S

log = logging.getLogger(__name__)

RETRY_S = MINUTE_S


class _Attempts:
    """One timer for all of them, so that what its owner has cancelled is not tried again."""

    upcoming: Timer | None = None

    def cancel(self) -> None:
        if self.upcoming:
            self.upcoming.cancel()
            self.upcoming = None


class PatientClock:
    def __init__(self, clock: Clock) -> None:
        self.now = clock.now
        self.is_stopped = False
        self._clock = clock

    def call_at(self, when_s: float, callback: Callable[[], object], /) -> Timer:
        self._plan(attempts := _Attempts(), when_s, callback)
        return attempts

    def _plan(self, attempts: _Attempts, when_s: float, callback: Callable[[], object]) -> None:
        attempts.upcoming = self._clock.call_at(when_s, partial(self._attempt, attempts, callback))

    def _attempt(self, attempts: _Attempts, callback: Callable[[], object]) -> None:
        attempts.upcoming = None
        try:
            if not self.is_stopped:
                callback()
        except DiskFault as fault:
            log.warning("%s", fault)
            self._plan(attempts, self.now() + RETRY_S, callback)
