"""Telling each device what its copies are worth, so that it can evict without asking."""

import math
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from coordinator.orders.review_queue import BULK_GATHER_S, GATHER_S
from coordinator.policies.adaptive.snapshot import Snapshot
from coordinator.policies.interface import FleetView
from coordinator.policies.worth_orders import is_news
from coordinator.scheduling import Steps, batched
from machine.clock import Timer
from protocol.identity import DeviceId
from protocol.manifest import Digest
from protocol.messages.control import NEXT_TO_NOTHING
from protocol.messages.from_coordinator import Worths

AT_ONCE = 4096
FEW_HOLDERS = 128
"""Among more holders, one copy or one request changes too little to tell them before the next renewal."""
FEW_COPIES = 512
"""In a store that holds more, finding the cheapest would cost more than the orders that it spares."""
SMALL_CATALOGUE = 10
"""In stores. Any seed from one so small is worth an owner's fill budget, even before any demand."""

Copy = tuple[DeviceId, Digest]


class WorthUpdates:
    """Remembers the worths that each device was told, and sends those that have clearly changed."""

    def __init__(self, view: FleetView, snapshot: Callable[[], Snapshot]) -> None:
        self._clock = view.clock
        self._fleet = view.fleet
        self._catalogue = view.catalogue
        self._inventory = view.inventory
        self._snapshot = snapshot
        self._dirty: dict[float, OrderedDict[Digest, None]] = {}
        """By how long they are gathered."""
        self._timers: dict[float, Timer] = {}
        self._told: dict[DeviceId, dict[Digest, float]] = defaultdict(dict)

    def forget(self, device: DeviceId, digests: Iterable[Digest] | None = None) -> None:
        """The device no longer knows these worths, or any."""
        if digests is None:
            self._told.pop(device, None)
        for digest in digests or ():
            self._told[device].pop(digest, None)

    def least_price(self, at: int, size_bytes: int) -> float:
        """A new copy on this device must be worth more than this, since it would evict another."""
        snapshot = self._snapshot()
        device = snapshot.devices[at]
        if device.pinned or snapshot.held_bytes[at] + size_bytes <= device.capacity.free_bytes:
            return -math.inf
        told = self._told[device.id]
        is_known = 0 < len(told) == len(self._inventory.of(device.id)) <= FEW_COPIES
        return min(told.values()) if is_known else -math.inf

    def mark_dirty(self, digests: Iterable[Digest]) -> None:
        """Their holders are told shortly."""
        snapshot = self._snapshot()
        for digest in digests:
            if len(self._inventory.holders(digest)) <= FEW_HOLDERS:
                wait_s = BULK_GATHER_S if snapshot.is_in_bulk(digest) else GATHER_S
                if wait_s not in self._dirty:
                    self._dirty[wait_s] = OrderedDict()
                    self._flush_at(self._clock.now() + wait_s, wait_s)
                self._dirty[wait_s][digest] = None

    def stop(self) -> None:
        for timer in self._timers.values():
            timer.cancel()

    def send_worths(self, copies: Iterable[Copy]) -> None:
        """For copies that are held. One that has left the catalogue is worth nothing."""
        snapshot = self._snapshot()
        index, news = snapshot.reach.index, defaultdict[DeviceId, dict[Digest, float]](dict)
        current: list[Copy] = []
        for device, digest in copies:
            if self._fleet.devices[device].connection and device in index:
                if digest in snapshot.row:
                    current.append((device, digest))
                elif self._told[device].get(digest) != 0:
                    news[device][digest] = 0.0
        for start in range(0, len(current), AT_ONCE):
            some = current[start : start + AT_ONCE]
            devices, rows = (
                [index[device] for device, _ in some],
                [snapshot.row[digest] for _, digest in some],
            )
            for (device, digest), worth in zip(
                some, snapshot.coverage.worths(devices, rows).tolist(), strict=True
            ):
                if is_news(self._told[device].get(digest), worth):
                    news[device][digest] = worth
        for device, worths in news.items():
            self._told[device] |= worths
            self._fleet.devices[device].send(Worths(worths))

    def send_gains(self, device: DeviceId, digests: list[Digest], cost: float) -> Steps[None]:
        """For copies that the device may come by, net of the cost of getting them.

        They go in one message, since the next has the device drop the worths of what it does not await.
        """
        snapshot, worths = self._snapshot(), dict[Digest, float]()
        held, at = self._inventory.of(device), snapshot.reach.index.get(device)
        is_small = (
            self._catalogue.total_bytes <= SMALL_CATALOGUE * self._fleet.devices[device].capacity.free_bytes
        )
        least = NEXT_TO_NOTHING * (2 if is_small else 1)
        for some in batched(digests, AT_ONCE):
            rows = snapshot.rows(digest for digest in some if digest not in held)
            if rows and at is not None:
                gains = np.maximum(least, snapshot.coverage.gains([at], rows) - cost)
                worths.update(zip(map(snapshot.digests.__getitem__, rows), gains.tolist(), strict=True))
            yield None
        if worths:
            yield from self._fleet.devices[device].send_in_steps(Worths(worths))

    def _flush_at(self, due_s: float, wait_s: float) -> None:
        self._timers[wait_s] = self._clock.call_at(due_s, partial(self._flush, wait_s))

    def _flush(self, wait_s: float) -> None:
        dirty, copies = self._dirty[wait_s], list[Copy]()
        while dirty and len(copies) < AT_ONCE:
            digest, _ = dirty.popitem(last=False)
            copies += ((holder, digest) for holder in self._inventory.holders(digest))
        if dirty:
            self._flush_at(self._clock.now(), wait_s)
        else:
            del self._dirty[wait_s], self._timers[wait_s]
        self.send_worths(copies)
