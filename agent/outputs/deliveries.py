"""The record of finished files, which tells what sidehop wrote from what a person did."""

from collections.abc import Collection, Mapping
from itertools import islice

from msgspec import Struct

from agent.journal_table import JournalTable
from agent.outputs.holdings import Holdings
from agent.ports import Journal
from protocol.manifest import Manifest
from protocol.names import folded

MAX_DELIVERIES = 200_000
"""A file whose record has been dropped counts as the owner's work, and so is never replaced."""


class Delivery(Struct, frozen=True, array_like=True):
    """A file as it was written."""

    path: str
    manifest: Manifest
    mount: str | None


class Deliveries:
    """By the path that each file was meant to have, which the disk may not have allowed."""

    def __init__(self, journal: Journal, holdings: Holdings) -> None:
        self._holdings = holdings
        self._table = JournalTable(journal, "deliveries", Delivery)
        self._records: dict[str, Delivery] = {}
        self._meant_by_folded: dict[str, tuple[str, ...]] = {}
        self._meant_by_name: dict[str, tuple[str, ...]] = {}
        self._unchecked: list[str] = []
        self.newest: dict[str, Delivery] = {}
        """By name, the latest version that has been written anywhere."""
        for meant, delivery in self._table.load().items():
            self._add(meant, delivery)

    def get(self, meant: str) -> Delivery | None:
        return self._records.get(meant)

    def alike(self, path: str) -> dict[str, Delivery]:
        """Those at this path, or at one that differs from it only by case."""
        meant = self._meant_by_folded.get(folded(path), ())
        return {one: delivery for one in meant if (delivery := self._records.get(one))}

    def record(self, deliveries: Mapping[str, Delivery]) -> None:
        changes: dict[str, Delivery | None] = {}
        for meant, delivery in deliveries.items():
            for key in (meant, *self._meant_by_folded.get(folded(delivery.path), ())):
                if (other := self._records.get(key)) and (key == meant or other.path == delivery.path):
                    self._remove(key)
                    changes[key] = None
            self._add(meant, delivery)
            changes[meant] = delivery
        if changes:
            self._table.note(changes)
        self.forget(list(islice(self._records, max(0, len(self._records) - MAX_DELIVERIES))))

    def next_to_check(self, most: int) -> dict[str, Delivery]:
        """Each has its turn."""
        self._unchecked = self._unchecked or list(reversed(self._records))
        keys = [self._unchecked.pop() for _ in range(min(most, len(self._unchecked)))]
        return {key: self._records[key] for key in keys if key in self._records}

    def forget(self, meant: Collection[str]) -> None:
        for key in meant:
            self._remove(key)
        self._table.erase(meant)

    def _add(self, meant: str, delivery: Delivery) -> None:
        self._records[meant], key = delivery, folded(delivery.path)
        self._meant_by_folded[key] = (*self._meant_by_folded.get(key, ()), meant)
        self._holdings.add_file(delivery.path, manifest := delivery.manifest)
        self._meant_by_name[manifest.name] = (*self._meant_by_name.get(manifest.name, ()), meant)
        self._note_version(delivery)

    def _note_version(self, delivery: Delivery) -> None:
        if (
            self.newest.get(name := delivery.manifest.name, delivery).manifest.version
            <= delivery.manifest.version
        ):
            self.newest[name] = delivery

    def _remove(self, meant: str) -> None:
        if delivery := self._records.pop(meant, None):
            key = folded(delivery.path)
            if others := tuple(one for one in self._meant_by_folded.pop(key) if one != meant):
                self._meant_by_folded[key] = others
            self._holdings.remove(delivery.path, delivery.manifest.digests)
            del self.newest[name := delivery.manifest.name]
            if copies := tuple(one for one in self._meant_by_name.pop(name) if one != meant):
                self._meant_by_name[name] = copies
            for copy in copies:
                self._note_version(self._records[copy])
