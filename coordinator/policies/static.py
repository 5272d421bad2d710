"""The `static` policy."""

from coordinator.planning.problem import Allocation, Problem
from coordinator.planning.solver import solve
from coordinator.policies.modelled.policy import Modelled


class Static(Modelled):
    """All storage is seeds, optimal for the demand."""

    name = "static"

    def allocate(self, problem: Problem) -> Allocation:
        return solve(problem.without_relays())
