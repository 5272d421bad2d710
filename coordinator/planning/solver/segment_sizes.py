"""Segments of very uneven size. Rounding one large one can free or take the room of thousands of small ones.

`trim` and `fill` make one move at a time, so the large are settled first, and the small are solved again.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from coordinator.planning.arrays import Ints
from coordinator.planning.problem import Allocation, Problem
from coordinator.planning.solver.rounding import CANDIDATES, Draft, fill, trim

MUCH_SMALLER = 8
GIVEN_UP = 0.25
"""The share of their room that the small segments may lose, so that a large one fits."""


def settle_by_size(draft: Draft, responses: list[Ints], solve: Callable[[Problem], Allocation]) -> Draft:
    dual, sizes = draft.dual, draft.sizes
    is_small = sizes <= sizes.max() / MUCH_SMALLER
    matters = (draft.room < 0) | (draft.prices > dual.floor)
    if not is_small.any() or (np.abs(draft.room[matters]) <= CANDIDATES * sizes[is_small].mean()).all():
        return draft
    large = Draft(dual, draft.prices, draft.options * ~is_small[:, None])
    small_room = np.clip(large.room - draft.room, 0, dual.limits.limits)
    large.room -= (1 - GIVEN_UP) * small_room
    trim(large, [response * ~is_small[:, None] for response in responses])
    large.room = np.maximum(0.0, large.room - GIVEN_UP * small_room)
    candidates = large.candidates()
    fill(large, responses, candidates[~is_small[candidates]])
    options, small = large.options * ~is_small[:, None], np.flatnonzero(is_small)
    rest = solve(_beside(dual.problem, options).only(small))
    options[small] = np.c_[rest.seeds, rest.relays]
    return Draft(dual, draft.prices, options)


def _beside(problem: Problem, options: Ints) -> Problem:
    """The problem, with only the slots that these choices leave."""
    seeds, relays = np.hsplit(options, 2)
    kinds = []
    for kind, used, seeded in zip(
        problem.kinds, problem.slots_used(seeds, relays), problem.weights @ seeds, strict=True
    ):
        slots = max(0, int(kind.slots - used))
        kinds.append(replace(kind, slots=slots, seed_slots=min(slots, max(0, int(kind.seed_slots - seeded)))))
    return replace(problem, kinds=tuple(kinds))
