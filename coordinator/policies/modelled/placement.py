"""Deciding which devices hold the planned seeds, moving as few as it can."""

import heapq
from collections import Counter
from collections.abc import Collection, Mapping
from random import Random

from coordinator.content.catalogue import Unit
from coordinator.orders.seed_orders import Placement
from protocol.identity import DeviceId


def place(
    targets: Mapping[Unit, int],
    slots: Mapping[DeviceId, int],
    pins: Mapping[DeviceId, Collection[str]],
    before: Mapping[DeviceId, Mapping[Unit, None]],
    random: Random,
) -> Placement:
    """Give each segment its target of seeds, never two on one device, nor one where it is pinned.

    Every device is filled to the same share, so each is left with relay slots in proportion to its size.
    `targets` lists the most requested segments first.
    """
    share = min(1.0, sum(targets.values()) / max(1, sum(slots.values())))
    placer = _Placer(slots, pins, share, random)
    placer.keep(before, targets)
    # Segments that need many devices go first, while many have room.
    lacking = {unit: count for unit, target in targets.items() if (count := target - placer.copies[unit])}
    unplaced = sum(
        placer.add(unit, lacking[unit]) for unit in sorted(lacking, key=lacking.__getitem__, reverse=True)
    )
    # What is left is room on devices that already hold those segments. It goes to the least seeded.
    for unit in sorted(targets, key=placer.copies.__getitem__) if unplaced else ():
        unplaced -= 1 - placer.add(unit, 1)
        if not unplaced:
            break
    return placer.placement


class _Placer:
    def __init__(
        self,
        slots: Mapping[DeviceId, int],
        pins: Mapping[DeviceId, Collection[str]],
        share: float,
        random: Random,
    ) -> None:
        self.placement: Placement = {device: {} for device in slots}
        self.copies: Counter[Unit] = Counter()
        self._pins = pins
        self._limits = {device: min(count, int(count * share) + 1) for device, count in slots.items()}
        self._random = random
        self._emptiest: list[tuple[int, float, DeviceId]] = []

    def keep(self, before: Mapping[DeviceId, Mapping[Unit, None]], targets: Mapping[Unit, int]) -> None:
        """Start from the old placement, less what is over a target or a device's limit."""
        holders: dict[Unit, list[DeviceId]] = {}
        for device, held in self.placement.items():
            for unit in before.get(device, ()):
                if unit in targets and unit[0] not in self._pins.get(device, ()):
                    held[unit] = None
                    holders.setdefault(unit, []).append(device)
        for unit, devices in holders.items():
            if (surplus := len(devices) - targets[unit]) > 0:
                for device in heapq.nlargest(surplus, devices, key=self._excess):
                    del self.placement[device][unit]
        for device, held in self.placement.items():
            for unit in heapq.nlargest(max(0, self._excess(device)), held, key=targets.__getitem__):
                del held[unit]
            self.copies.update(held.keys())
            self._offer(device)

    def add(self, unit: Unit, count: int) -> int:
        """Seed a segment on the emptiest devices that lack it, and return how many were not found."""
        tried = []
        while count and self._emptiest:
            device = heapq.heappop(self._emptiest)[2]
            tried.append(device)
            if unit not in self.placement[device] and unit[0] not in self._pins.get(device, ()):
                self.placement[device][unit] = None
                self.copies[unit] += 1
                count -= 1
        for device in tried:
            self._offer(device)
        return count

    def _excess(self, device: DeviceId) -> int:
        return len(self.placement[device]) - self._limits[device]

    def _offer(self, device: DeviceId) -> None:
        if self._excess(device) < 0:
            heapq.heappush(self._emptiest, (self._excess(device), self._random.random(), device))
