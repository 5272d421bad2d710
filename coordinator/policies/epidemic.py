"""The `epidemic` policy."""

from collections.abc import Iterable
from dataclasses import replace

from coordinator.orders.open_requests import OpenRequest
from coordinator.planning.contact_processes import Poisson
from coordinator.planning.problem import Allocation, Problem
from coordinator.planning.solver import solve
from coordinator.policies.interface import Change, FleetView, Plan, RelayChoice
from coordinator.policies.modelled.policy import Modelled
from coordinator.policies.worth_orders import order_changes
from protocol.identity import DeviceId

SEED_SHARE = 0.55
SEED_BOOST = 4.0
"""A seed that everyone relays from serves as if it were met this many times as often."""


class Epidemic(Modelled):
    """Every device picks up whatever anyone wants while it has room, and keeps it as `lru` does."""

    name = "epidemic"
    keeps = True

    def allocate(self, problem: Problem) -> Allocation:
        kinds = [
            replace(
                kind,
                seed_slots=int(kind.seed_slots * (SEED_SHARE if kind.max_relays else 1)),
                as_seed=Poisson(kind.as_seed.rate * SEED_BOOST),
                sizes=None,
            )
            for kind in problem.kinds
        ]
        return replace(solve(replace(problem, kinds=tuple(kinds)).without_relays()), lower_bound=None)

    def relay_choice(self, view: FleetView, plan: Plan) -> RelayChoice:
        return Everyone(view) if view.settings.max_relays else RelayChoice()


class Everyone(RelayChoice):
    """Every device relays everything. All copies are worth the same, so a full store takes no more."""

    def __init__(self, view: FleetView) -> None:
        self._view = view

    def relays_for(self, request: OpenRequest) -> Iterable[Change]:
        worths = self.worths(but=request.subscriber)
        return order_changes(self._view, request, lambda _: worths)

    def worths(self, but: DeviceId | None = None) -> dict[DeviceId, float]:
        return {
            one.id: 1.0
            for one in self._view.fleet.members()
            if one.id != but and self._view.trust.may_carry(one)
        }
