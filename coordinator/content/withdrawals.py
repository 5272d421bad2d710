"""What has been withdrawn. It is kept for good, since a device may come back after any time."""

import sqlite3
from collections.abc import Iterable, Sequence

from coordinator.content.catalogue import Catalogue, Draft
from coordinator.fleet.devices import Device
from machine.clock import Clock
from protocol import wire
from protocol.errors import BadInput
from protocol.manifest import Digest, Manifest
from protocol.messages.control import Withdrawn


class Withdrawals:
    """Takes content out of the catalogue, and tells each device what it has missed of that."""

    def __init__(self, database: sqlite3.Connection, clock: Clock, catalogue: Catalogue) -> None:
        self._database = database
        self._clock = clock
        self._catalogue = catalogue
        (self.serial,) = database.execute("SELECT coalesce(max(withdrawal), 0) FROM editions").fetchone()

    def withdraw(self, name: str) -> Withdrawn:
        """A file or a folder, in every version."""
        names = [content.manifest.name for content in self._catalogue.lookup(name)]
        if not names:
            raise BadInput(f"nothing is published as {name!r}; `sidehop catalogue` lists what is")
        return self.replace(names, ())

    def replace(self, names: Iterable[str], drafts: Sequence[Draft]) -> Withdrawn:
        """Withdraw files and publish others, as one change. The segments that they share stay."""
        # By the clock, so that none is used twice after a backup is restored.
        serial, before = max(self.serial + 1, int(self._clock.now() * 1000)), self.serial
        self._catalogue.publish(drafts, dict.fromkeys(names), serial)
        self.serial = serial
        return self.since(before)

    def catch_up(self, device: Device, serial: int) -> None:
        if serial < self.serial:
            device.send(self.since(serial))

    def since(self, serial: int) -> Withdrawn:
        versions: dict[str, int] = {}
        digests: dict[Digest, None] = {}
        query = "SELECT manifest FROM editions WHERE withdrawal > ? ORDER BY rowid"
        for (body,) in self._database.execute(query, [serial]):
            manifest = wire.decode(body, Manifest)
            versions[manifest.name] = manifest.version
            digests |= dict.fromkeys(manifest.digests)
        for content in self._catalogue.contents.values() if digests else ():
            for digest in content.manifest.digests:
                digests.pop(digest, None)
        return Withdrawn(self.serial, versions, list(digests))
