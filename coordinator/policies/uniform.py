"""The `uniform` policy."""

from bisect import bisect_right

import numpy as np

from coordinator.planning.arrays import Floats, Ints
from coordinator.planning.problem import Allocation, Kind, Problem
from coordinator.planning.solver.device_sizes import within_devices
from coordinator.policies.modelled.policy import Modelled


class Uniform(Modelled):
    """All storage is seeds, spread evenly."""

    name = "uniform"

    def allocate(self, problem: Problem) -> Allocation:
        return within_devices(problem, self._spread)

    def _spread(self, problem: Problem) -> Allocation:
        most, pinned = problem.most_seeds(problem.pinned) * (problem.weights > 0)[:, None], problem.pinned
        seeds = [
            _level(pinned[:, at], most[:, at], problem.weights, kind) for at, kind in enumerate(problem.kinds)
        ]
        return Allocation(np.array(seeds).T, problem.nothing())


def _level(pinned: Ints, most: Ints, sizes: Floats, kind: Kind) -> Ints:
    """Raise every segment to the highest number of seeds that fits, and the first ones by one more."""

    def up_to(level: int) -> Ints:
        return np.clip(level - pinned, 0, most)

    level = (
        bisect_right(range(kind.helpers + 1), kind.seed_slots, key=lambda level: int(sizes @ up_to(level)))
        - 1
    )
    seeds = up_to(level)
    room, lower = kind.seed_slots - sizes @ seeds, np.flatnonzero(up_to(level + 1) > seeds)
    for at, size in zip(lower.tolist(), sizes[lower].tolist(), strict=True):
        if size <= room:
            seeds[at] += 1
            room -= size
    return seeds
