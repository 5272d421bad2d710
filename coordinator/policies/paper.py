"""The `paper` policy."""

from dataclasses import replace

import numpy as np

from coordinator.planning.problem import Allocation, Problem
from coordinator.planning.solver import solve
from coordinator.policies.modelled.policy import Modelled


class Paper(Modelled):
    """The joint plan. A request reserves slots on the subscriber's most frequent contacts."""

    name = "paper"
    uses_relays = True

    def allocate(self, problem: Problem) -> Allocation:
        allocation = solve(problem)
        # Slots that are kept for relays have no other use, so no request goes without them.
        has_reserve = np.array(
            [kind.slots > kind.seed_slots and kind.max_relays > 0 for kind in problem.kinds]
        )
        is_seeded = (problem.pinned + allocation.seeds).any(axis=1, keepdims=True) | bool(
            problem.access_points
        )
        least = is_seeded & has_reserve
        if (allocation.relays >= least).all():
            return allocation
        # These may queue for their slots, so the bound is no longer one for this plan.
        return replace(allocation, relays=np.maximum(allocation.relays, least), lower_bound=None)
