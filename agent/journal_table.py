"""Typed records in the journal."""

import logging
from collections.abc import Iterable, Mapping
from typing import Generic, TypeVar

from agent.ports import Journal
from protocol import wire
from protocol.errors import DiskFault, ProtocolError

log = logging.getLogger(__name__)

T = TypeVar("T")


class JournalTable(Generic[T]):
    """One table of the journal, whose values are encoded and checked as one type."""

    def __init__(self, journal: Journal, name: str, kind: type[T]) -> None:
        self._journal = journal
        self._name = name
        self._kind = kind

    def load(self) -> dict[str, T]:
        records = {}
        for key, value in self._journal.load(self._name).items():
            try:
                records[key] = wire.decode(value, self._kind)
            except ProtocolError:
                log.error("a record among the %s is damaged, and is left out", self._name)
        return records

    def commit(self, changes: Mapping[str, T | None]) -> None:
        """For what the user is told has been accepted: it outlasts a power cut, or raises `DiskFault`."""
        self._journal.save(self._name, _encoded(changes), durable=True)

    def note(self, changes: Mapping[str, T | None]) -> None:
        """For what can be learned or fetched again. A full disk should not stop the agent over these."""
        try:
            self._journal.save(self._name, _encoded(changes), durable=False)
        except DiskFault as fault:
            log.warning("%s", fault)

    def erase(self, keys: Iterable[str]) -> None:
        if changes := dict.fromkeys(keys):
            self.note(changes)


def _encoded(changes: Mapping[str, object]) -> dict[str, bytes | None]:
    encoded: dict[str, bytes | None] = {}
    for key, value in changes.items():  # Most changes are of one record, for which a loop is quicker.
        encoded[key] = None if value is None else wire.encode(value)
    return encoded
