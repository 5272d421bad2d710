"""The `push-and-track` policy, after Whitbeck et al. (2012)."""

import math
from collections.abc import Iterable, Mapping
from functools import cache
from heapq import nlargest

from coordinator.orders.open_requests import Need, OpenRequest
from coordinator.policies.crowds import Crowds, Decision, Progress
from coordinator.policies.epidemic import Everyone
from coordinator.policies.interface import Change, FleetView, Plan, RelayChoice
from coordinator.policies.lru import Lru
from coordinator.policies.worth_orders import order_changes
from protocol.identity import DeviceId

REVIEWS = 8


class PushAndTrack(Lru):
    """No seeds. Random subscribers download early whenever a file lags behind the clock, and all relay it."""

    name = "push-and-track"
    shares_downloads = True

    def relay_choice(self, view: FleetView, plan: Plan) -> RelayChoice:
        return _Tracking(view) if view.settings.max_relays else RelayChoice()


class _Tracking(Everyone):
    def __init__(self, view: FleetView) -> None:
        super().__init__(view)
        self._crowds = Crowds(view, self._decide, REVIEWS, per_holder=1)

    def relays_for(self, request: OpenRequest) -> Iterable[Change]:
        everyone = cache(self.worths)

        def worths_of(need: Need) -> Mapping[DeviceId, float]:
            in_crowd = self._crowds.worths(request, need)
            return everyone(request.subscriber) if in_crowd is None else in_crowd

        return order_changes(self._view, request, worths_of)

    def needs_changed(self, request: OpenRequest) -> None:
        self._crowds.note(request)

    def declined(self, device: DeviceId, name: str) -> None:
        self._crowds.declined(device, name)

    def stop(self) -> None:
        self._crowds.stop()

    def _decide(self, progress: Progress) -> Decision:
        """One copy at first, and then enough for the share that has it to match the share of time gone."""
        now_s, waiting = self._view.clock.now(), progress.waiting
        # The last deadline but one, so that no single request can stop the clock.
        end_s = min(nlargest(2, waiting.values()), default=now_s)
        gone = (now_s - progress.began_s) / (end_s - progress.began_s) if end_s > now_s + 1 else 0.0
        target = max(
            not any(map(self._view.trust.counts_on, progress.sources)),
            math.floor(gone * (progress.served + len(waiting))),
        )
        able = [device.id for device in progress.able if device.id in waiting]
        count = min(len(able), max(0, target - progress.served))
        return Decision(self._view.random.sample(able, count), self.worths())
