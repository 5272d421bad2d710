"""When publications renew the plan. A renewal costs as much as the whole catalogue, however little is new."""

import math
from collections.abc import Callable

from machine.clock import Clock
from machine.tasks import Alarm

BURST = 8
RESTS_IN_PATIENCE = 12
TELLING_SHARE = 0.1


class PublicationPace:
    """A publication renews the plan at once. A long stream of small ones shares a renewal after each rest."""

    def __init__(self, clock: Clock, patience_s: float, renew: Callable[[], None]) -> None:
        self._clock = clock
        self._rest_s = patience_s / RESTS_IN_PATIENCE
        self._renew = renew
        self._alarm = Alarm(clock, self._take_turn)
        self._next_s = -math.inf
        self._unplanned = 0

    def published(self, files: int, catalogue_files: int) -> None:
        self._unplanned += files
        if self._unplanned >= TELLING_SHARE * catalogue_files:
            self._renew()
        elif self._next_s <= self._clock.now():
            self._take_turn()
        else:
            self._alarm.by(self._next_s)

    def planned(self) -> None:
        """A renewal begins that takes in all that has been published."""
        self._unplanned = 0
        self._alarm.cancel()

    def _take_turn(self) -> None:
        self._next_s = max(self._next_s, self._clock.now() - (BURST - 1) * self._rest_s) + self._rest_s
        self._renew()
