"""A campus with friends, strangers, day and night, and perhaps buses and stations."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, combinations, product
from random import Random

from emulator.traces.trace import Meeting, Trace
from protocol.messages.control import DeviceKind
from protocol.units import DAY_S, HOUR_S, MINUTE_S

CIRCLE = 7
FRIEND_MEETINGS_PER_DAY = 1.5
STRANGER_MEETINGS_PER_DAY = 8.0
"""For each node, with all strangers together. On a larger campus any one of them is met less often."""
FRIEND_CONTACT_S = 30 * MINUTE_S
STRANGER_CONTACT_S = 3 * MINUTE_S
COMMUTE_HOURS = (7, 16)
COMMUTE_SHARE = 0.7
STATION_CONTACT_S = 2 * MINUTE_S
BUS_CONTACT_S = 15 * MINUTE_S

_BUSTLE_BY_HOUR = [0, 0, 0, 0, 0, 0, 0, 1, 4, 7, 8, 8, 10, 10, 8, 8, 7, 6, 4, 3, 3, 2, 1, 0]
_HOURS = list(accumulate(_BUSTLE_BY_HOUR))


def campus(nodes: int, span_s: float, seed: int, buses: int = 0, stations: int = 0) -> Trace:
    """Circles of seven friends. Meetings are Poisson, at a rate that follows the hour."""
    random = Random(f"campus {seed}")
    names = [f"n{number}" for number in range(nodes)]
    friends = [
        pair for first in range(0, nodes, CIRCLE) for pair in combinations(names[first : first + CIRCLE], 2)
    ]
    meetings = []

    def add(midnight_s: float, a: str, b: str, mean_s: float) -> None:
        start_s = midnight_s + (random.choices(range(24), cum_weights=_HOURS)[0] + random.random()) * HOUR_S
        if start_s < span_s:
            meetings.append(Meeting(start_s, min(span_s, start_s + random.expovariate(1 / mean_s)), a, b))

    for day in range(math.ceil(span_s / DAY_S)):
        for _ in range(_poisson(random, len(friends) * FRIEND_MEETINGS_PER_DAY)):
            add(day * DAY_S, *random.choice(friends), FRIEND_CONTACT_S)
        for _ in range(_poisson(random, nodes * STRANGER_MEETINGS_PER_DAY / 2)):
            a, b = random.sample(names, 2)
            add(day * DAY_S, a, b, STRANGER_CONTACT_S)
    kinds: dict[str, DeviceKind] = {f"bus{number}": "bus" for number in range(buses)}
    kinds |= {f"station{number}": "station" for number in range(stations)}
    meetings += [
        one for one in _commutes(names, kinds, span_s, Random(f"commutes {seed}")) if one.end_s < span_s
    ]
    return replace(
        Trace.of(meetings, "campus"), nodes=[*names, *kinds], start_s=0.0, end_s=span_s, kinds=kinds
    )


def _commutes(
    people: list[str], kinds: dict[str, DeviceKind], span_s: float, random: Random
) -> Iterator[Meeting]:
    """Each person has a station to pass and a bus to ride, morning and evening, on most days."""
    for kind, lasts_s in (("station", STATION_CONTACT_S), ("bus", BUS_CONTACT_S)):
        if fixed := [node for node in kinds if kinds[node] == kind]:
            for person in people:
                own = random.choice(fixed)
                for day, hour in product(range(math.ceil(span_s / DAY_S)), COMMUTE_HOURS):
                    if random.random() < COMMUTE_SHARE:
                        start_s = day * DAY_S + (hour + 2 * random.random()) * HOUR_S
                        yield Meeting(start_s, start_s + lasts_s, person, own)


def _poisson(random: Random, mean: float) -> int:
    count = 0
    while (mean := mean - random.expovariate(1)) > 0:
        count += 1
    return count
