"""How hard to scan: harder only while a short contact could be of use, and peers tend to come."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from random import Random

from agent.radio.beacons.busy_hours import BusyHours
from agent.radio.beacons.cycle import Cycle
from agent.radio.settings import SHORTEST_SCAN_S, RadioSettings


@dataclass(eq=False)
class ScanPace:
    """Gives the run of scans that suits what the device wants and holds now."""

    _settings: RadioSettings
    _random: Random
    _hours: BusyHours
    _wants: Callable[[], bool]
    _carries: Callable[[], bool]
    _holds: Callable[[], bool]

    def __post_init__(self) -> None:
        for_s, every_s = self._settings.scan_for_s, self._settings.scan_every_s
        # Each device has a phase of its own. In 64ths of a second, sums of whole seconds stay exact.
        first_s = -self._random.randrange(round(every_s * 64)) / 64
        self._idle = Cycle(first_s, for_s, every_s)
        self._eager = Cycle(first_s, for_s, max(for_s, every_s / 2))
        self._split = Cycle(first_s, for_s / 2, every_s / 2) if for_s / 2 >= SHORTEST_SCAN_S else self._idle

    def first_cycle(self) -> Cycle:
        return self._when_busy() if self._hours.is_busy() else self._idle

    def changes_s(self) -> float:
        """When the time of day alone will next change the pace."""
        return math.inf if self._when_busy() is self._idle else self._hours.changes_s()

    def _when_busy(self) -> Cycle:
        """On a network the one who wants does the dialling. For a hotspot the holder must hear its call."""
        if self._settings.steady_scans:
            return self._idle
        is_called = self._settings.direct == "hotspot"
        if self._wants() or (is_called and self._carries()):
            return self._eager
        return self._split if is_called and self._holds() else self._idle
