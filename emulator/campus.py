"""The built-in world: a campus with friends, strangers, and day and night."""

from dataclasses import replace
from itertools import accumulate, combinations
from random import Random

from emulator.trace import Meeting, Trace
from protocol.units import DAY_S, HOUR_S, MINUTE_S

CIRCLE = 7
FRIEND_MEETINGS_PER_DAY = 1.5
STRANGER_MEETINGS_PER_DAY = 8.0
"""For each node, with all strangers together. On a larger campus any one of them is met less often."""
FRIEND_CONTACT_S = 30 * MINUTE_S
STRANGER_CONTACT_S = 3 * MINUTE_S

_BUSTLE_BY_HOUR = [0, 0, 0, 0, 0, 0, 0, 1, 4, 7, 8, 8, 10, 10, 8, 8, 7, 6, 4, 3, 3, 2, 1, 0]
_HOURS = list(accumulate(_BUSTLE_BY_HOUR))


def campus(nodes: int, span_s: float, seed: int) -> Trace:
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

    for day in range(int(-(-span_s // DAY_S))):
        for _ in range(_poisson(random, len(friends) * FRIEND_MEETINGS_PER_DAY)):
            add(day * DAY_S, *random.choice(friends), FRIEND_CONTACT_S)
        for _ in range(_poisson(random, nodes * STRANGER_MEETINGS_PER_DAY / 2)):
            a, b = random.sample(names, 2)
            add(day * DAY_S, a, b, STRANGER_CONTACT_S)
    return replace(Trace.of(meetings, "campus"), nodes=names, start_s=0.0, end_s=span_s)


def _poisson(random: Random, mean: float) -> int:
    count = 0
    while (mean := mean - random.expovariate(1)) > 0:
        count += 1
    return count
