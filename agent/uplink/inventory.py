"""Telling the coordinator what the store holds, where its policy goes by that."""

from collections.abc import Iterable

from agent.storage.store import Store
from agent.uplink.control_link import ControlLink
from machine.clock import Clock
from protocol.manifest import Digest
from protocol.messages.control import InventoryRequest
from protocol.messages.from_agent import InventoryChange
from protocol.messages.list_hashes import inventory_hash


class InventoryReporter:
    """Sends the store's whole list when it is asked for, and from then on each change."""

    def __init__(self, clock: Clock, control: ControlLink, store: Store) -> None:
        self._clock = clock
        self._control = control
        self._store = store
        self._is_asked = False
        self._untold: dict[Digest, None] = {}
        store.changed.connect(self._note)

    def list_hash(self) -> bytes:
        """Empty until it has been asked, since worths do not outlast a restart and must come anew."""
        self._untold.clear()
        return inventory_hash(self._store.held) if self._is_asked else b""

    def follow(self, taking: InventoryRequest) -> None:
        self._is_asked = taking != "none"
        if taking == "all":
            self._untold.clear()
            self._control.send(InventoryChange(True, list(self._store.held), []))

    def _note(self, digests: Iterable[Digest]) -> None:
        if self._is_asked:
            if not self._untold:
                self._clock.call_at(self._clock.now(), self._tell)
            self._untold |= dict.fromkeys(digests)

    def _tell(self) -> None:
        """What is lost with the link shows in the next hash."""
        untold, self._untold, held = self._untold, {}, self._store.held
        if untold:
            gained = [digest for digest in untold if digest in held]
            self._control.send(
                InventoryChange(False, gained, [digest for digest in untold if digest not in held])
            )
