"""Telling each device what its copies are worth, so that it can evict without asking."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from coordinator.estimates.inventory import Inventory
from coordinator.fleet.devices import Fleet
from coordinator.policies.adaptive.snapshot import Snapshot
from coordinator.policies.worth_orders import is_news
from protocol.identity import DeviceId
from protocol.manifest import Digest
from protocol.messages.control import Worths

_AT_ONCE = 4096
_BETTER_THAN_NOTHING = 1e-9
"""Any copy may replace one that has left the catalogue."""

Copy = tuple[DeviceId, Digest]


class WorthUpdates:
    """Remembers the worths that each device was told, and sends those that have clearly changed."""

    def __init__(self, fleet: Fleet, inventory: Inventory) -> None:
        self._fleet = fleet
        self._inventory = inventory
        self._told: dict[DeviceId, dict[Digest, float]] = defaultdict(dict)

    def forget(self, device: DeviceId, digests: Iterable[Digest] | None = None) -> None:
        """The device no longer knows these worths, or any."""
        if digests is None:
            self._told.pop(device, None)
        for digest in digests or ():
            self._told[device].pop(digest, None)

    def send_worths(self, snapshot: Snapshot, copies: Iterable[Copy]) -> None:
        """For copies that are held. One that has left the catalogue is worth nothing."""
        index, news = snapshot.reach.index, defaultdict[DeviceId, dict[Digest, float]](dict)
        current: list[Copy] = []
        for device, digest in copies:
            if self._fleet.devices[device].connection and device in index:
                if digest in snapshot.row:
                    current.append((device, digest))
                elif self._told[device].get(digest) != 0:
                    news[device][digest] = 0.0
        for start in range(0, len(current), _AT_ONCE):
            some = current[start : start + _AT_ONCE]
            devices, rows = np.array([(index[device], snapshot.row[digest]) for device, digest in some]).T
            for (device, digest), worth in zip(
                some, snapshot.coverage.worths(devices, rows).tolist(), strict=True
            ):
                if is_news(self._told[device].get(digest), worth):
                    news[device][digest] = worth
        for device, worths in news.items():
            self._told[device] |= worths
            self._fleet.devices[device].send(Worths(worths))

    def send_gains(
        self, snapshot: Snapshot, device: DeviceId, digests: Iterable[Digest], cost: float
    ) -> None:
        """For copies that the device may come by, net of the cost of getting them."""
        held, at = self._inventory.of(device), snapshot.reach.index.get(device)
        rows = snapshot.rows(digest for digest in digests if digest not in held)
        if rows and at is not None:
            gains = np.maximum(
                _BETTER_THAN_NOTHING, snapshot.coverage.gains([at] * len(rows), rows) - cost
            ).tolist()
            self._fleet.devices[device].send(
                Worths(dict(zip(map(snapshot.digests.__getitem__, rows), gains, strict=True)))
            )
