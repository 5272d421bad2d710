"""When each node has an uplink, and at what cost."""

import math
import re
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from random import Random
from typing import NamedTuple, Self

from emulator.world.uplink import Cost
from protocol.errors import BadInput
from protocol.units import DAY_S, HOUR_S, MINUTE_S, parse_duration

_CLOCK_TIME = r"([01]?[0-9]|2[0-3]|24(?=:00)):([0-5][0-9])"
_HOURS = re.compile(rf"\s*{_CLOCK_TIME}\s*[-\N{{EN DASH}}]\s*{_CLOCK_TIME}\s*")


class OnlineSpan(NamedTuple):
    """A node has an uplink from the start of this until just before its end."""

    start_s: float
    end_s: float
    cost: Cost


@dataclass(frozen=True)
class UplinkSchedule:
    """One node's uplink through a run. Each cost holds from its time until the next; None is no uplink."""

    times_s: list[float]
    costs: list[Cost | None]

    @classmethod
    def of(cls, spans: Iterable[OnlineSpan]) -> Self:
        """Where spans overlap, a device uses the free link."""
        edges = [edge for one in spans for edge in ((one.start_s, one.cost, 1), (one.end_s, one.cost, -1))]
        changes: dict[float, Cost | None] = {-math.inf: None}
        depths, last = Counter[Cost](), None
        for at_s, together in groupby(sorted(edges), itemgetter(0)):
            for _, cost, step in together:
                depths[cost] += step
            now: Cost | None = "free" if depths["free"] else "metered" if depths["metered"] else None
            if now != last and at_s < math.inf:
                changes[at_s] = last = now
        return cls(list(changes), list(changes.values()))

    @classmethod
    def around(cls, outages_s: Iterable[tuple[float, float]], cost: Cost) -> Self:
        """An uplink at all times but these."""
        inverse = cls.of(OnlineSpan(*outage_s, cost) for outage_s in outages_s)
        return cls(inverse.times_s, [None if one else cost for one in inverse.costs])

    def cost_at(self, at_s: float) -> Cost | None:
        return self.costs[bisect_right(self.times_s, at_s) - 1]

    def strands(self, due_s: float, ended_s: float) -> bool:
        """Whether a request outlasted its patience, and then lacked an uplink before it had ended."""
        first, stop = bisect_right(self.times_s, due_s) - 1, bisect_left(self.times_s, ended_s)
        return ended_s > due_s and any(self.costs[at] is None for at in range(first, stop))


class OnlineHours(NamedTuple):
    """The part of each day for which a node has its uplink."""

    lasts_s: float
    from_s: float | None = None
    """After midnight. With None, each node draws its own."""

    @classmethod
    def parse(cls, text: str) -> Self:
        if match := _HOURS.fullmatch(text):
            from_s, until_s = (int(match[at]) * HOUR_S + int(match[at + 1]) * MINUTE_S for at in (1, 3))
            if from_s != until_s:
                return cls((until_s - from_s) % DAY_S or DAY_S, from_s)
        try:
            if (lasts_s := parse_duration(text)) <= DAY_S:
                return cls(lasts_s)
        except BadInput:
            pass
        raise BadInput(
            f"{text!r} is no part of a day; write a length up to 24h, like 2h, or like 19:00-21:00"
        )

    def spans(self, cost: Cost, run_s: tuple[float, float], random: Random) -> Iterator[OnlineSpan]:
        """From before the run until after it."""
        if self.lasts_s == DAY_S:
            yield OnlineSpan(-math.inf, math.inf, cost)
        from_s = random.randrange(int(DAY_S)) if self.from_s is None else self.from_s
        for day in range(int(run_s[0] // DAY_S) - 2, int(run_s[1] // DAY_S) + 2):
            yield OnlineSpan(start_s := day * DAY_S + from_s, start_s + self.lasts_s, cost)
