"""The `lru` policy."""

from coordinator.planning.problem import Allocation, Problem
from coordinator.policies.modelled.policy import Modelled


class Lru(Modelled):
    """No plan. A device keeps what it fetched, serves it, and evicts what has gone unused for longest."""

    name = "lru"
    keeps = True

    def allocate(self, problem: Problem) -> Allocation:
        return Allocation(problem.nothing(), problem.nothing())
