"""What has been withdrawn. It is kept for good, since a device may come back after any time."""

import sqlite3
from bisect import bisect_right
from collections.abc import Iterable, Iterator

from coordinator.content.catalogue import Catalogue
from coordinator.fleet.devices import Device
from coordinator.scheduling import Steps, batched
from machine.clock import Clock
from protocol import wire
from protocol.manifest import Manifest
from protocol.messages.control import Withdrawn

PART_ITEMS = 4000
"""The names and digests at which a message is full. A longer withdrawal takes several."""


class Withdrawals:
    """Remembers what has left the catalogue, and tells each device what it has missed of that."""

    def __init__(self, database: sqlite3.Connection, clock: Clock, catalogue: Catalogue) -> None:
        self._database = database
        self._clock = clock
        self._catalogue = catalogue
        self._parts: list[Withdrawn] = []
        self._latest_answer: tuple[tuple[int, int], list[Withdrawn]] = (-1, -1), []
        query = "SELECT withdrawal, manifest FROM editions WHERE withdrawal ORDER BY withdrawal, rowid"
        for serial, body in database.execute(query):
            _add(self._parts, serial, wire.decode(body, Manifest))

    @property
    def serial(self) -> int:
        return self._parts[-1].serial if self._parts else 0

    def next_serial(self) -> int:
        """By the clock, so that none is used twice after a backup is restored."""
        return max(self.serial + 1, int(self._clock.now() * 1000))

    def gather(self, names: Iterable[str], serial: int) -> Steps[list[Withdrawn]]:
        """Every version of these files, for `add` once they have left the catalogue."""
        parts: list[Withdrawn] = []
        query = "SELECT manifest FROM editions WHERE name = ? AND withdrawal IS NULL ORDER BY rowid"
        for some in batched(names):
            for name in some:
                for (body,) in self._database.execute(query, [name]):
                    _add(parts, serial, wire.decode(body, Manifest))
            yield None
        return parts

    def add(self, parts: list[Withdrawn]) -> None:
        self._parts += parts

    def catch_up(self, device: Device, serial: int) -> None:
        if serial < self.serial:
            # Every device that joins asks the same.
            if self._latest_answer[0] != (key := (serial, self._catalogue.revision)):
                self._latest_answer = key, list(self.since(serial))
            for message in self._latest_answer[1]:
                device.send(message)

    def since(self, serial: int) -> Iterator[Withdrawn]:
        """Only the last has the new serial, so a device that misses some is sent them all again."""
        message = Withdrawn(serial, {}, [])
        for part in self._parts[bisect_right(self._parts, serial, key=lambda part: part.serial) :]:
            if _is_full(message):
                yield message
                message = Withdrawn(serial, {}, [])
            message.versions.update(part.versions)
            message.digests.extend(self._catalogue.unused(part.digests))
        yield Withdrawn(self.serial, message.versions, message.digests)


def _add(parts: list[Withdrawn], serial: int, manifest: Manifest) -> None:
    if not parts or parts[-1].serial != serial or _is_full(parts[-1]):
        parts.append(Withdrawn(serial, {}, []))
    parts[-1].versions[manifest.name] = manifest.version
    parts[-1].digests.extend(manifest.digests)


def _is_full(part: Withdrawn) -> bool:
    return len(part.versions) + len(part.digests) >= PART_ITEMS
