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
    sizes: Mapping[Unit, int] | None = None,
) -> Placement:
    """Give each segment its target of seeds, never two on one device, nor one where it is pinned.

    Every device is filled to the same share, so each is left with relay slots in proportion to its size.
    `targets` lists the most requested segments first. `sizes` are in slots, and by default one each.
    """
    sizes = sizes or dict.fromkeys(targets, 1)
    needed = sum(target * sizes[unit] for unit, target in targets.items())
    placer = _Placer(slots, sizes, pins, min(1.0, needed / max(1, sum(slots.values()))), random)
    placer.keep(before, targets)
    # Segments that need many devices go first, while many have room, and among them the large.
    lacking = {unit: count for unit, target in targets.items() if (count := target - placer.copies[unit])}
    in_turn = sorted(lacking, key=lambda unit: (lacking[unit], sizes[unit]), reverse=True)
    unplaced = sum(placer.add(unit, lacking[unit]) * sizes[unit] for unit in in_turn)
    # What is left is too small for those segments, or on devices that hold them. It goes to the least seeded.
    for unit in sorted(targets, key=placer.copies.__getitem__) if unplaced else ():
        if sizes[unit] <= unplaced and not placer.add(unit, 1):
            unplaced -= sizes[unit]
        if not unplaced:
            break
    return placer.placement


class _Placer:
    def __init__(
        self,
        slots: Mapping[DeviceId, int],
        sizes: Mapping[Unit, int],
        pins: Mapping[DeviceId, Collection[str]],
        share: float,
        random: Random,
    ) -> None:
        self.placement: Placement = {device: {} for device in slots}
        self.copies: Counter[Unit] = Counter()
        self._pins = pins
        self._sizes = sizes
        largest = max(sizes.values(), default=1)
        self._excess = {device: -min(count, int(count * share) + largest) for device, count in slots.items()}
        """The slots that each device holds beyond its limit: below zero while it has room."""
        self._random = random
        self._emptiest: list[tuple[int, float, DeviceId]] = []

    def keep(self, before: Mapping[DeviceId, Mapping[Unit, None]], targets: Mapping[Unit, int]) -> None:
        """Start from the old placement, less what is over a target or a device's limit."""
        holders: dict[Unit, list[DeviceId]] = {}
        for device, held in self.placement.items():
            for unit in before.get(device, ()):
                if unit in targets and unit[0] not in self._pins.get(device, ()):
                    held[unit] = None
                    self._excess[device] += self._sizes[unit]
                    holders.setdefault(unit, []).append(device)
        for unit, devices in holders.items():
            if (surplus := len(devices) - targets[unit]) > 0:
                for device in heapq.nlargest(surplus, devices, key=self._excess.__getitem__):
                    self._remove(device, unit)
        for device, held in self.placement.items():
            for unit in (
                sorted(held, key=targets.__getitem__, reverse=True) if self._excess[device] > 0 else ()
            ):
                self._remove(device, unit)
                if self._excess[device] <= 0:
                    break
            self.copies.update(held.keys())
            self._offer(device)

    def add(self, unit: Unit, count: int) -> int:
        """Seed a segment on the emptiest devices that lack it, and return how many were not found."""
        tried, size = [], self._sizes[unit]
        while count and self._emptiest and self._emptiest[0][0] + size <= 0:
            device = heapq.heappop(self._emptiest)[2]
            tried.append(device)
            if unit not in self.placement[device] and unit[0] not in self._pins.get(device, ()):
                self.placement[device][unit] = None
                self._excess[device] += size
                self.copies[unit] += 1
                count -= 1
        for device in tried:
            self._offer(device)
        return count

    def _remove(self, device: DeviceId, unit: Unit) -> None:
        del self.placement[device][unit]
        self._excess[device] -= self._sizes[unit]

    def _offer(self, device: DeviceId) -> None:
        if self._excess[device] < 0:
            heapq.heappush(self._emptiest, (self._excess[device], self._random.random(), device))
