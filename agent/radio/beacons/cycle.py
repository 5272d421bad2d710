"""When one Bluetooth scan begins and ends, and when the next is due."""

import math
from typing import NamedTuple


class Cycle(NamedTuple):
    """One of a run of evenly spaced scans. Its times are counted from the first, so that they never drift."""

    first_s: float
    for_s: float
    every_s: float
    number: int = 0

    @property
    def start_s(self) -> float:
        return self.first_s + self.number * self.every_s

    @property
    def end_s(self) -> float:
        return min(self.start_s + self.for_s, self.next_s)

    @property
    def next_s(self) -> float:
        return self.first_s + (self.number + 1) * self.every_s

    @property
    def first(self) -> "Cycle":
        return self._replace(number=0)

    def later(self, cycles: int) -> "Cycle":
        return Cycle(self.first_s, self.for_s, self.every_s, self.number + cycles)

    def last_before(self, at_s: float) -> "Cycle":
        """The last of the run to begin before that time, or else this one."""
        cycle = self.later(max(0, math.floor((at_s - self.start_s) / self.every_s) - 1))
        while cycle.next_s < at_s:
            cycle = cycle.later(1)
        return cycle
