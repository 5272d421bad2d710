"""Who holds which segments, by the agents' own word. It is kept in memory, and asked for after a restart."""

import math
from collections.abc import Collection, Container, Iterable
from itertools import filterfalse

from coordinator.scheduling import Shared, Steps, by_batch, finish, in_order
from machine.clock import Clock
from machine.signal import Signal
from protocol.identity import DeviceId
from protocol.manifest import Digest
from protocol.messages.from_agent import InventoryChange
from protocol.messages.list_hashes import inventory_hash

AT_ONCE = 2000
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
        self._hashes: dict[DeviceId, Shared[bytes]] = {}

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
            and list_hash == finish(self.list_hash(device))
        )

    def list_hash(self, device: DeviceId) -> Steps[bytes]:
        """It is remembered until the device's inventory changes."""
        if device not in self._hashes:
            self._hashes[device] = Shared(_hash_of(list(self.of(device))))
        return self._hashes[device].result()

    def take(self, device: DeviceId, change: InventoryChange) -> Steps[None]:
        """If it is given up halfway, the device's next hello does not agree, and it sends all again."""
        if change.replace:
            self._unknown.pop(device, None)
            self.cut_short.pop(device, None)
        elif device not in self.heard:
            return
        self._unknown.setdefault(device, set()).difference_update(change.lost)
        gained: dict[Digest, None] = {}
        yield from by_batch(change.gained, lambda some: gained.update(self._admitted(device, some)))
        if change.replace:
            yield from self.set(device, gained)
            self.heard.add(device)
        else:
            yield from self._change_in_steps(device, gained, change.lost)

    def set(self, device: DeviceId, digests: Iterable[Digest]) -> Steps[None]:
        now: dict[Digest, None] = {}
        yield from by_batch(digests, lambda some: now.update(dict.fromkeys(some)), AT_ONCE)
        held = self._held.setdefault(device, {})
        yield from self._change_in_steps(device, now, list(filterfalse(now.__contains__, held)))
        # During a pause, a renewal may have taken an unheard device to hold what the plan gave it.
        if held.keys() != now.keys():
            self._change(device, now, filterfalse(now.__contains__, held))

    def _change_in_steps(self, device: DeviceId, come: Collection[Digest], gone: list[Digest]) -> Steps[None]:
        if len(come) + len(gone) <= AT_ONCE:
            self._change(device, come, gone)
        else:
            yield from by_batch(gone, lambda some: self._change(device, (), some), AT_ONCE)
            yield from by_batch(come, lambda some: self._change(device, some, ()), AT_ONCE)

    def _admitted(self, device: DeviceId, digests: list[Digest]) -> dict[Digest, None]:
        unknown, admitted = self._unknown.setdefault(device, set()), []
        for digest in digests:
            if digest in self._known:
                admitted.append(digest)
            elif len(unknown) < MAX_UNKNOWN:
                unknown.add(digest)
                admitted.append(digest)
            else:
                self.cut_short[device] = None
        return dict.fromkeys(admitted)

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
            self._hashes.pop(device, None)
            self.changed.emit(device, gained, lost, device in self.heard)


def _hash_of(digests: list[Digest]) -> Steps[bytes]:
    ordered: list[Digest] = []
    yield from by_batch((yield from in_order(digests)), ordered.extend)
    return inventory_hash(ordered)
