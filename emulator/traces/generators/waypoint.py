"""Random waypoint: walk straight to a random spot, pause, and go on."""

import numpy as np

from emulator.traces.trace import Trace
from emulator.traces.tracks import Tracks, Walk
from protocol.units import HOUR_S

SPEEDS_M_PER_S = (0.5, 1.5)
LONGEST_PAUSE_S = 2 * HOUR_S


def random_waypoint(nodes: int, span_s: float, seed: int, side_m: float, range_m: float) -> Trace:
    random, names = np.random.default_rng([seed, 2]), [f"n{number}" for number in range(nodes)]
    walks = {name: walk(random, span_s, side_m) for name in names}
    return Tracks.of_walks(walks).trace(range_m, "waypoint", span_s)


def walk(random: np.random.Generator, span_s: float, side_m: float) -> Walk:
    times_s, spots = [0.0], [complex(*random.uniform(0, side_m, 2))]
    while times_s[-1] < span_s:
        goal = complex(*random.uniform(0, side_m, 2))
        leaves_s = times_s[-1] + random.uniform(0, LONGEST_PAUSE_S)
        times_s += [leaves_s, leaves_s + abs(goal - spots[-1]) / random.uniform(*SPEEDS_M_PER_S)]
        spots += [spots[-1], goal]
    return np.array(times_s), np.array(spots)
