"""Who holds which segments, by the agents' own word. It is kept in memory, and asked for after a restart."""

from collections.abc import Collection, Iterable

from machine.signal import Signal
from protocol.identity import DeviceId
from protocol.manifest import Digest
from protocol.messages.control import InventoryChange
from protocol.messages.list_hashes import inventory_hash


class Inventory:
    """The segments on each device, and the devices that hold each segment."""

    def __init__(self) -> None:
        self.changed: Signal[[DeviceId, list[Digest], list[Digest], bool]] = Signal()
        """With the device, what it gained, what it lost, and whether that is an event or a correction."""
        self.heard: set[DeviceId] = set()
        """The devices that have sent theirs. Any other is taken to hold what the plan gave it."""
        self._held: dict[DeviceId, dict[Digest, None]] = {}
        self._holders: dict[Digest, dict[DeviceId, None]] = {}

    def of(self, device: DeviceId) -> Collection[Digest]:
        return self._held.get(device, ())

    def holders(self, digest: Digest) -> Collection[DeviceId]:
        return self._holders.get(digest, ())

    def agrees(self, device: DeviceId, list_hash: bytes) -> bool:
        return device in self.heard and list_hash == inventory_hash(self.of(device))

    def take(self, device: DeviceId, change: InventoryChange) -> None:
        if change.replace:
            self.set(device, change.gained)
            self.heard.add(device)
        elif device in self.heard:
            self._change(device, change.gained, change.lost)

    def set(self, device: DeviceId, digests: Iterable[Digest]) -> None:
        now = dict.fromkeys(digests)
        self._change(device, now, [digest for digest in self.of(device) if digest not in now])

    def _change(self, device: DeviceId, come: Iterable[Digest], gone: Iterable[Digest]) -> None:
        held = self._held.setdefault(device, {})
        lost = [digest for digest in dict.fromkeys(gone) if digest in held]
        for digest in lost:
            del held[digest], self._holders[digest][device]
            if not self._holders[digest]:
                del self._holders[digest]
        gained = [digest for digest in dict.fromkeys(come) if digest not in held]
        for digest in gained:
            held[digest] = self._holders.setdefault(digest, {})[device] = None
        if gained or lost:
            self.changed.emit(device, gained, lost, device in self.heard)
