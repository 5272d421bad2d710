"""Worlds in which each pair meets on its own clock, as the planner's model assumes."""

import math
from dataclasses import replace

import numpy as np

from coordinator.planning.arrays import Floats, Ints
from emulator.traces.trace import Trace
from protocol.units import DAY_S, MINUTE_S

CONTACT_S = 3 * MINUTE_S


def meeting_pairs(
    nodes: int, span_s: float, seed: int, friends: int, friend_rate: float, stranger_rate: float, shape: float
) -> Trace:
    """Friends come in circles. Gaps are Pareto with this shape, or with an infinite one exponential."""
    random, circle = np.random.default_rng([seed, 1]), friends + 1
    times_s: list[Floats] = []
    ones: list[Ints] = []
    others: list[Ints] = []
    for node in range(nodes):
        first = node - node % circle
        for low, high, rate in ((first, node, friend_rate), (0, first, stranger_rate)):
            peers, days = _renewals(random, high - low, rate, span_s / DAY_S, shape)
            times_s.append(days * DAY_S)
            ones.append(np.full(len(peers), node))
            others.append(low + peers)
    names, starts_s = [f"n{number}" for number in range(nodes)], np.concatenate(times_s)
    ends_s = np.minimum(span_s, starts_s + random.exponential(CONTACT_S, len(starts_s)))
    a, b = ([names[number] for number in np.concatenate(column).tolist()] for column in (ones, others))
    trace = Trace.of_columns(starts_s, ends_s, a, b, "poisson" if shape == math.inf else "heavy-tailed")
    return replace(trace, nodes=names, start_s=0.0, end_s=span_s)


def _renewals(
    random: np.random.Generator, pairs: int, rate: float, span_days: float, shape: float
) -> tuple[Ints, Floats]:
    """Which of so many pairs meet, and when."""
    if shape == math.inf or not (pairs and rate):
        count = random.poisson(pairs * rate * span_days)
        return random.integers(0, max(1, pairs), count), random.uniform(0, span_days, count)
    # The run begins at a random moment, so within a gap that is chosen by its length.
    shortest, which = (1 - 1 / shape) / rate, np.arange(pairs)
    days = shortest * (1 + random.pareto(shape - 1, pairs)) * random.random(pairs)
    met: list[tuple[Ints, Floats]] = []
    while not met or len(which):
        which, days = which[days < span_days], days[days < span_days]
        met.append((which, days))
        days = days + shortest * (1 + random.pareto(shape, len(days)))
    return np.concatenate([one for one, _ in met]), np.concatenate([one for _, one in met])
