"""Telling the coordinator what the store holds, where its policy goes by that."""

from agent.storage.store import Store
from agent.uplink.control_link import Control
from machine.clock import Clock
from protocol.manifest import Digest
from protocol.messages.control import Stock, StockTaking
from protocol.messages.list_hashes import stock_mark


class Stocktaker:
    def __init__(self, clock: Clock, control: Control, store: Store) -> None:
        self._clock = clock
        self._control = control
        self._store = store
        self._is_asked = False
        self._untold: dict[Digest, None] = {}
        store.changed.connect(self._note)

    def mark(self) -> bytes:
        """Empty until it has been asked, since appraisals do not outlast a restart and must come anew."""
        self._untold.clear()
        return stock_mark(self._store.held) if self._is_asked else b""

    def follow(self, taking: StockTaking) -> None:
        self._is_asked = taking != "none"
        if taking == "all":
            self._untold.clear()
            self._control.send(Stock(True, list(self._store.held), []))

    def _note(self, digest: Digest) -> None:
        if self._is_asked:
            if not self._untold:
                self._clock.call_at(self._clock.now(), self._tell)
            self._untold[digest] = None

    def _tell(self) -> None:
        """What is lost with the link shows in the next mark."""
        untold, self._untold, held = self._untold, {}, self._store.held
        if untold:
            gained = [digest for digest in untold if digest in held]
            self._control.send(Stock(False, gained, [digest for digest in untold if digest not in held]))
