"""The base of the policies that go by the model's mean rates."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from coordinator.estimates.contact_rates import ContactRates
from coordinator.planning.problem import Allocation, Problem
from coordinator.policies.interface import FleetView, Plan, Planner, RelayChoice
from coordinator.policies.modelled.relay_choice import ReservedRelays
from coordinator.policies.modelled.renewal import ModelledPlanner
from protocol.identity import DeviceId


class Modelled(ABC):
    """A policy that only has to say how many seeds and relays each segment gets."""

    name: str
    uses_relays = False
    """Whether `allocate` gives any."""
    keeps = False
    """Whether devices keep what they fetched for themselves."""
    shares_downloads = False
    predicts = True
    """Whether the model describes how its copies travel."""

    @abstractmethod
    def allocate(self, problem: Problem) -> Allocation: ...

    def rank_relays(self, subscriber: DeviceId, rates: ContactRates) -> Sequence[DeviceId]:
        """Whom to ask, best first. Those with no free relay slot are passed over."""
        return rates.most_met(subscriber)

    def relay_choice(self, view: FleetView, plan: Plan) -> RelayChoice:
        return ReservedRelays(view, plan, self.rank_relays) if self.uses_relays else RelayChoice()

    def start(self, view: FleetView) -> Planner:
        return ModelledPlanner(self, view)
