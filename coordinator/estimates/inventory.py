"""Who holds which segments, by the agents' own word. It is kept in memory, and asked for after a restart."""

import math
from collections.abc import Collection, Container, Iterable

from machine.clock import Clock
from machine.signal import Signal
from protocol.identity import DeviceId
from protocol.manifest import Digest
from protocol.messages.control import InventoryChange
from protocol.messages.list_hashes import inventory_hash

MAX_UNKNOWN = 1000
"""Of one device's digests that were never published here. A restored backup may be about to publish them."""


class Inventory:
    """The segments on each device, and the devices that hold each segment."""

    def __init__(self, clock: Clock, known: Container[Digest]) -> None:
        self.changed: Signal[[DeviceId, list[Digest], list[Digest], bool]] = Signal()
        """With the device, what it gained, what it lost, and whether that is an event or a correction."""
        self.heard: set[DeviceId] = set()
        """The devices that have sent theirs. Any other is taken to hold what the plan gave it."""
        self.cut_short: dict[DeviceId, None] = {}
        """The devices that listed more unknown digests than are kept. A publication may make them known."""
        self._clock = clock
        self._known = known
        self._unknown: dict[DeviceId, set[Digest]] = {}
        self._held: dict[DeviceId, dict[Digest, float]] = {}
        """Each with the time at which that was learned."""
        self._holders: dict[Digest, dict[DeviceId, None]] = {}

    def of(self, device: DeviceId) -> Collection[Digest]:
        return self._held.get(device, ())

    def holders(self, digest: Digest) -> Collection[DeviceId]:
        return self._holders.get(digest, ())

    def held_since_s(self, device: DeviceId, digest: Digest) -> float:
        """Infinite unless the device itself has said that it holds it."""
        return self._held[device].get(digest, math.inf) if device in self.heard else math.inf

    def agrees(self, device: DeviceId, list_hash: bytes) -> bool:
        return (
            device in self.heard
            and device not in self.cut_short
            and list_hash == inventory_hash(self.of(device))
        )

    def take(self, device: DeviceId, change: InventoryChange) -> None:
        if change.replace:
            self._unknown.pop(device, None)
            self.cut_short.pop(device, None)
            self.set(device, self._admitted(device, change))
            self.heard.add(device)
        elif device in self.heard:
            self._change(device, self._admitted(device, change), change.lost)

    def set(self, device: DeviceId, digests: Iterable[Digest]) -> None:
        now = dict.fromkeys(digests)
        self._change(device, now, [digest for digest in self.of(device) if digest not in now])

    def _admitted(self, device: DeviceId, change: InventoryChange) -> list[Digest]:
        unknown, admitted = self._unknown.setdefault(device, set()), []
        unknown.difference_update(change.lost)
        for digest in change.gained:
            if digest in self._known:
                admitted.append(digest)
            elif len(unknown) < MAX_UNKNOWN:
                unknown.add(digest)
                admitted.append(digest)
            else:
                self.cut_short[device] = None
        return admitted

    def _change(self, device: DeviceId, come: Iterable[Digest], gone: Iterable[Digest]) -> None:
        held = self._held.setdefault(device, {})
        lost = [digest for digest in dict.fromkeys(gone) if digest in held]
        for digest in lost:
            del held[digest], self._holders[digest][device]
            if not self._holders[digest]:
                del self._holders[digest]
        gained = [digest for digest in dict.fromkeys(come) if digest not in held]
        held |= dict.fromkeys(gained, self._clock.now())
        for digest in gained:
            self._holders.setdefault(digest, {})[device] = None
        if gained or lost:
            self.changed.emit(device, gained, lost, device in self.heard)
