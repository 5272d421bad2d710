"""The coordinator's clock. A timer that finds the disk full tries again later."""

import logging
from collections.abc import Callable
from functools import partial

from machine.clock import Clock, Timer
from protocol.errors import DiskFault
from protocol.units import MINUTE_S

log = logging.getLogger(__name__)

RETRY_S = MINUTE_S


class PatientClock:
    def __init__(self, clock: Clock) -> None:
        self.now = clock.now
        self.is_stopped = False
        self._clock = clock

    def call_at(self, when_s: float, callback: Callable[[], object], /) -> Timer:
        return self._clock.call_at(when_s, partial(self._call, callback))

    def _call(self, callback: Callable[[], object]) -> None:
        try:
            if not self.is_stopped:
                callback()
        except DiskFault as fault:
            log.warning("%s", fault)
            self.call_at(self.now() + RETRY_S, callback)
