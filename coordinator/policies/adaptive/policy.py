"""The `adaptive` policy, and the parts of it that a benchmark may leave out."""

from dataclasses import dataclass

from coordinator.policies.adaptive.renewal import AdaptivePlanner
from coordinator.policies.interface import FleetView, Planner


@dataclass(frozen=True)
class Adaptive:
    """Goes by who meets whom and who holds what."""

    name: str = "adaptive"
    places_by_contacts: bool = True
    uses_relays: bool = True
    keeps: bool = True
    friends_of_friends: bool = True

    def start(self, view: FleetView) -> Planner:
        return AdaptivePlanner(self, view)
