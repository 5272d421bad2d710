"""Random waypoint: walk straight to a random spot, pause, and go on. Contacts are solved for, not sampled."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from coordinator.planning.arrays import Floats
from emulator.traces.trace import Trace
from protocol.units import HOUR_S

SPEEDS_M_PER_S = (0.5, 1.5)
LONGEST_PAUSE_S = 2 * HOUR_S

Walk = tuple[Floats, NDArray[np.complex128]]
"""The times at which it turns or stops, and where it then is, with x and y as one complex number."""


def random_waypoint(nodes: int, span_s: float, seed: int, side_m: float, range_m: float) -> Trace:
    random, names = np.random.default_rng([seed, 2]), [f"n{number}" for number in range(nodes)]
    walks = {name: walk(random, span_s, side_m) for name in names}
    spans, ones, others = [np.zeros((2, 0))], [], []
    for one, other in combinations(names, 2):
        spans.append(within_range(walks[one], walks[other], span_s, range_m))
        ones += [one] * spans[-1].shape[1]
        others += [other] * spans[-1].shape[1]
    starts_s, ends_s = np.concatenate(spans, axis=1)
    trace = Trace.of_columns(starts_s, ends_s, ones, others, "waypoint")
    return replace(trace, nodes=names, start_s=0.0, end_s=span_s)


def walk(random: np.random.Generator, span_s: float, side_m: float) -> Walk:
    times_s, spots = [0.0], [complex(*random.uniform(0, side_m, 2))]
    while times_s[-1] < span_s:
        goal = complex(*random.uniform(0, side_m, 2))
        leaves_s = times_s[-1] + random.uniform(0, LONGEST_PAUSE_S)
        times_s += [leaves_s, leaves_s + abs(goal - spots[-1]) / random.uniform(*SPEEDS_M_PER_S)]
        spots += [spots[-1], goal]
    return np.array(times_s), np.array(spots)


def within_range(one: Walk, other: Walk, span_s: float, range_m: float) -> Floats:
    """A row of starts and a row of ends. Between turns the two part at a steady velocity: a quadratic."""
    times_s = np.unique(np.minimum(np.r_[one[0], other[0]], span_s))
    apart = np.interp(times_s, *one) - np.interp(times_s, *other)
    at, drift = apart[:-1], np.diff(apart)
    a = np.maximum(abs(drift) ** 2, 1e-18)
    half_b = (at * drift.conjugate()).real
    c = abs(at) ** 2 - range_m**2
    legs = np.flatnonzero(half_b**2 > a * c)
    root = np.sqrt(half_b[legs] ** 2 - a[legs] * c[legs])
    shares = np.clip((-half_b[legs] + np.array([-root, root])) / a[legs], 0, 1)
    spans_s: Floats = times_s[legs] * (1 - shares) + times_s[legs + 1] * shares
    return spans_s[:, shares[0] < shares[1]]
