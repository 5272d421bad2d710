"""The coordinator's part when devices forward by a policy of their own."""

from collections.abc import Iterable

from coordinator.orders.open_requests import Need, OpenRequest
from coordinator.policies.epidemic import Epidemic
from coordinator.policies.interface import Change, FleetView, Plan, RelayChoice
from coordinator.policies.worth_orders import order_changes
from protocol.identity import DeviceId


class Sources(Epidemic):
    """Seeds as `epidemic` does, which leaves room for copies. It tells a request only to its seeds."""

    keeps = False
    predicts = False

    def relay_choice(self, view: FleetView, plan: Plan) -> RelayChoice:
        return _Seeds(view)


class _Seeds(RelayChoice):
    def __init__(self, view: FleetView) -> None:
        self._view = view

    def relays_for(self, request: OpenRequest) -> Iterable[Change]:
        seeds = self._view.seeds
        others = [one for one in self._view.fleet.members() if one.id != request.subscriber]

        def worths(need: Need) -> dict[DeviceId, float]:
            unit = need.unit
            return {
                one.id: 1.0
                for one in others
                if unit and (unit[0] in one.pinned or unit in seeds.placement.get(one.id, ()))
            }

        return order_changes(self._view, request, worths)
