"""Sleeping through scans whose outcome is known beforehand."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from agent.radio.beacons.cycle import Cycle
from agent.radio.beacons.own_beacon import OwnBeacon
from agent.radio.beacons.sightings import Sightings
from agent.radio.ports import Forecast
from machine.clock import Clock


@dataclass(eq=False)
class Lull:
    """A time in which each scan would hear just what the last did, and no part would act on that.

    Only a `Forecast` can tell of one. Afterwards all is as if the scans had been made.
    """

    _clock: Clock
    _forecast: Forecast
    _sightings: Sightings
    _own_beacon: OwnBeacon
    _is_at_rest: Callable[[], bool]
    """Whether every part that listens to the sightings would ignore a repeated one."""
    _on_end: Callable[[Cycle], None]
    """Is given the last cycle that has begun."""

    def __post_init__(self) -> None:
        self._after: Cycle | None = None
        self._is_review_due = False

    def begin(self, after: Cycle, until_s: float) -> float | None:
        """If a lull follows that cycle's scan, when to `end` it: at the first scan from `until_s` on."""
        records = self._forecast(self.end)
        if records is None or not self._may_last() or not self._sightings.hold(records):
            return None
        self._after = after
        # A record that nobody hears can be rotated afterwards.
        until_s = min(until_s, self._own_beacon.rotates_s) if records else until_s
        return after.last_before(until_s).next_s if until_s < math.inf else until_s

    def review(self, *_: object) -> None:
        """Something is changing in the agent, which may be a reason to scan."""
        if self._after and not self._is_review_due:
            self._is_review_due = True
            self._clock.call_at(self._clock.now(), self._review)

    def end(self) -> None:
        if self._after:
            after, self._after = self._after, None
            cycle = after.last_before(self._clock.now())
            self._sightings.release(-math.inf if cycle == after else cycle.start_s)
            self._on_end(cycle)

    def _review(self) -> None:
        self._is_review_due = False
        if self._after and not self._may_last():
            self.end()

    def _may_last(self) -> bool:
        return self._is_at_rest() and self._own_beacon.is_current()
