"""What devices need to send and read beacons: a short number for each, and the keys."""

import secrets
import sqlite3
from collections.abc import Callable

from coordinator.fleet.devices import Device, Fleet
from machine.database import transaction
from protocol.beacon import NUMBERS
from protocol.identity import DeviceId
from protocol.messages.from_agent import RosterRequest
from protocol.messages.from_coordinator import Roster
from protocol.messages.list_hashes import roster_hash

KEYS_KEPT = 4
"""A device that has been offline through fewer revocations than this is still heard."""


class BeaconKeys:
    """Only devices that use Bluetooth call the roll, so the others cost nothing here."""

    def __init__(self, database: sqlite3.Connection, fleet: Fleet, changed: Callable[[], None]) -> None:
        self.draw_secret: Callable[[int], bytes] = secrets.token_bytes
        self._changed = changed
        self._database = database
        self._fleet = fleet
        self.members: list[DeviceId] = [
            device for (device,) in database.execute("SELECT device FROM roster ORDER BY number")
        ]

    def answer(self, device: Device, request: RosterRequest) -> None:
        if device.id not in self.members and len(self.members) < NUMBERS:
            with transaction(self._database, durable=True):
                self._database.execute("INSERT INTO roster VALUES (?, ?)", [len(self.members), device.id])
            self._tell_all([device.id])
            self.members.append(device.id)
            self._changed()
        start = request.known if request.list_hash == roster_hash(self.members[: request.known]) else 0
        device.send(Roster(self.keys(), start, self.members[start:]))

    def change_key(self) -> None:
        """After a revocation."""
        self._changed()
        if self.members:
            self._tell_all([])

    def _tell_all(self, added: list[DeviceId]) -> None:
        roster = Roster(self.keys(), len(self.members), added)
        for member in self.members:
            self._fleet.devices[member].send(roster)

    def keys(self) -> list[tuple[int, bytes]]:
        """A key's generation is the count of revocations, so a crash cannot leave the old key in use."""
        query = f"SELECT generation, secret FROM beacon_keys ORDER BY generation DESC LIMIT {KEYS_KEPT}"
        keys: list[tuple[int, bytes]] = self._database.execute(query).fetchall()
        generation = len(self._fleet.revoked())
        if keys and keys[0][0] >= generation:
            return keys
        with transaction(self._database, durable=True):
            self._database.execute(
                "INSERT INTO beacon_keys VALUES (?, ?)", [generation, self.draw_secret(16)]
            )
        return self.keys()
