"""How much storage a target failure takes."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from coordinator.planning.problem import Allocation, Problem


def slots_needed(problem: Problem, allocate: Callable[[Problem], Allocation], target: float) -> int | None:
    """The fewest slots on each helper of the first kind that reach the target failure, if any do."""
    first, *others = problem.kinds

    def is_enough(slots: int) -> bool:
        total = first.helpers * slots
        sized = replace(problem, kinds=(replace(first, slots=total, seed_slots=total), *others))
        allocation = allocate(sized)
        return sized.mean_failure(allocation.seeds, allocation.relays) <= target

    # With this many slots, every helper could seed or relay everything.
    most = math.ceil(np.maximum(1.0, problem.relay_load(problem.demand)).sum())
    too_few, enough = -1, min(most, max(1, first.slots // max(1, first.helpers)))
    while not is_enough(enough):
        if enough == most:
            return None
        too_few, enough = enough, min(most, 4 * enough)
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if is_enough(middle) else (middle, enough)
    return enough
