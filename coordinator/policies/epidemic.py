"""The bids of the `epidemic` policy."""

from collections.abc import Collection, Hashable

from coordinator.fleet.devices import Fleet
from protocol.identity import DeviceId
from protocol.manifest import Digest


class Flood:
    """Every device watches for everything. All copies are worth the same, so a full store takes no more."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet

    def kind_of(self, digest: Digest) -> Hashable:
        return None

    def met_anew(self, devices: Collection[DeviceId]) -> Collection[DeviceId]:
        return ()

    def bids(
        self, subscriber: DeviceId, digest: Digest, watching: Collection[DeviceId]
    ) -> dict[DeviceId, float]:
        return {one.id: 1.0 for one in self._fleet.members() if one.id != subscriber and one.can_relay}
