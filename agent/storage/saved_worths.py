"""The last worths that the coordinator gave, on disk, for a device that restarts without it."""

from collections.abc import Container, Mapping

from agent.journal_table import JournalTable
from agent.ports import Journal
from agent.storage.store import Store
from protocol.manifest import Digest


class SavedWorths:
    """Gives the store its worths, and saves each change."""

    def __init__(self, journal: Journal, store: Store) -> None:
        self._store = store
        self._table = JournalTable(journal, "worths", float)
        self._saved = set[Digest]()

    def resume(self) -> None:
        worths = {bytes.fromhex(key): worth for key, worth in self._table.load().items()}
        self._saved = set(worths)
        if worths and self._store.claims.awaits_worths:
            self._store.set_worths(worths, worths)

    def follow(self, worths: Mapping[Digest, float], awaited: Container[Digest]) -> None:
        self._store.set_worths(worths, awaited)
        self._table.note({digest.hex(): worth for digest, worth in worths.items()})
        self._saved.update(worths)
        self.trim()

    def trim(self) -> None:
        """Once the store has dropped enough of them to be worth a pass."""
        if len(self._saved) > 2 * len(kept := self._store.claims.worths):
            self._table.erase(sorted(digest.hex() for digest in self._saved if digest not in kept))
            self._saved.intersection_update(kept)
