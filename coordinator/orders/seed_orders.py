"""Who seeds what: kept on disk, and pushed to each device as it changes."""

import sqlite3
from collections.abc import Container, Iterable, Mapping

from coordinator.content.catalogue import Catalogue, Unit
from coordinator.fleet.devices import Device, Fleet
from coordinator.orders.seeding_sender import Files, SeedingSender, change_of
from coordinator.scheduling import Steps
from machine.database import transaction
from protocol import wire
from protocol.identity import DeviceId
from protocol.listings.page_index import PageIndex

Placement = dict[DeviceId, dict[Unit, None]]


class SeedOrders:
    """The placement in force. It sends each device only the files that change for it."""

    def __init__(
        self, database: sqlite3.Connection, fleet: Fleet, catalogue: Catalogue, pages: PageIndex
    ) -> None:
        self._database = database
        self._fleet = fleet
        self._catalogue = catalogue
        self._sender = SeedingSender(catalogue, pages)
        self._placement: Placement = {}
        self.placement: Mapping[DeviceId, Mapping[Unit, None]] = self._placement
        self._files: dict[DeviceId, Files] = {}
        self._seed_bytes: dict[DeviceId, int] = {}
        for device, name, encoded in database.execute("SELECT * FROM seeds"):
            indexes = wire.decode(encoded, list[int])
            self._placement.setdefault(device, {}).update(dict.fromkeys((name, index) for index in indexes))
            self._files.setdefault(device, {})[name] = catalogue.contents[name].manifest.version, indexes

    def pins(self, device: Device) -> set[str]:
        """The device's pins that are still the published version."""
        contents = self._catalogue.contents
        return {
            name
            for name, version in device.capacity.pins
            if name in contents and contents[name].manifest.version == version
        }

    def adopt(self, placement: Placement, access_points: Iterable[DeviceId]) -> Steps[int]:
        """Tell each device what changes for it, and return the number of seeds that are new.

        An access point stores nothing for the plan, but needs every manifest.
        """
        added, gateways = 0, dict.fromkeys(access_points)
        for device in {**self._files, **placement, **gateways}:
            is_member = not self._fleet.devices[device].revoked  # It may have left since the plan was begun.
            units = placement.get(device, {}) if is_member else {}
            files = self._by_file(units)
            if device in gateways and is_member:
                files = {name: (one.manifest.version, []) for name, one in self._catalogue.contents.items()}
            changed, dropped = change_of(self._files.get(device, {}), files)
            if changed or dropped:
                self._save(device, changed, dropped)
            self._sender.send_change(self._fleet.devices[device], files)
            added += len(units.keys() - self._placement.get(device, {}).keys())
            self._placement[device], self._files[device] = units, files
            self._seed_bytes.pop(device, None)
            yield None
        return added

    def forget(self, names: Container[str]) -> None:
        """These names have been withdrawn. The devices hear of that separately."""
        for device, files in self._files.items():
            self._files[device] = {name: file for name, file in files.items() if name not in names}
        for device, units in self._placement.items():
            self._placement[device] = {unit: None for unit in units if unit[0] not in names}
        self._seed_bytes.clear()
        self._sender.forget(names)

    def erase(self, device: DeviceId) -> None:
        """Inside the caller's transaction."""
        self._database.execute("DELETE FROM seeds WHERE device = ?", [device])
        self._placement.pop(device, None)
        self._files.pop(device, None)
        self._sender.erase(device)
        self._seed_bytes.pop(device, None)

    def catch_up(self, device: Device, list_hash: bytes) -> None:
        self._sender.catch_up(device, self._files.get(device.id, {}), list_hash)

    def count(self, device: DeviceId) -> int:
        return len(self._placement.get(device, ()))

    def seed_bytes(self, device: DeviceId) -> int:
        if device not in self._seed_bytes:
            self._seed_bytes[device] = sum(map(self._catalogue.size_bytes, self._placement.get(device, ())))
        return self._seed_bytes[device]

    def relay_bytes(self, device: Device) -> int:
        """The relay partition: what pins and seeds leave."""
        return 0 if device.revoked else max(0, device.capacity.free_bytes - self.seed_bytes(device.id))

    def _save(self, device: DeviceId, changed: Files, dropped: list[str]) -> None:
        with transaction(self._database):
            self._database.executemany(
                "INSERT OR REPLACE INTO seeds VALUES (?, ?, ?)",
                [(device, name, wire.encode(indexes)) for name, (_, indexes) in changed.items()],
            )
            self._database.executemany(
                "DELETE FROM seeds WHERE device = ? AND name = ?", [(device, name) for name in dropped]
            )

    def _by_file(self, units: Iterable[Unit]) -> Files:
        files: Files = {}
        for name, index in sorted(units):
            files.setdefault(name, (self._catalogue.contents[name].manifest.version, []))[1].append(index)
        return files
