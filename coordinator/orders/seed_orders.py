"""Who seeds what: kept on disk, and pushed to each device as it changes."""

import sqlite3
from collections import deque
from collections.abc import Container, Iterable, Mapping
from functools import partial

from coordinator.content.catalogue import Catalogue, Unit
from coordinator.fleet.devices import Device, Fleet
from coordinator.orders.seeding_sender import FileChange, Files, SeedingSender, apply, changes_of
from coordinator.scheduling import Shared, Steps, as_long_as, batched, by_batch, finish, in_order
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
        self._forgetting: deque[Steps[None]] = deque()
        self._prepared: dict[tuple[DeviceId, bool], Shared[Files]] = {}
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
            steps = self._give(self._fleet.devices[device], placement.get(device, {}), device in gateways)
            if (new := (yield from as_long_as(partial(self._is_member, device), steps))) is None:
                # It has left since the plan was begun.
                new = yield from self._give(self._fleet.devices[device], {}, is_gateway=False)
            added += new
            yield None
        return added

    def forget(self, names: Container[str]) -> None:
        """These names have been withdrawn. `settle` follows, and the devices hear of it separately."""
        self._prepared.clear()
        self._forgetting.append(self._forget(names))

    def settle(self) -> Steps[None]:
        """Forget what has been withdrawn. This comes before any plan or hello."""
        while self._forgetting:
            if next(self._forgetting[0], True):
                self._forgetting.popleft()
            yield None

    def erase(self, device: DeviceId) -> None:
        """Inside the caller's transaction."""
        self._database.execute("DELETE FROM seeds WHERE device = ?", [device])
        self._placement.pop(device, None)
        self._files.pop(device, None)
        self._sender.erase(device)
        self._unprepare(device)
        self._seed_bytes.pop(device, None)

    def prepare(self, device: DeviceId, *, knows_pages: bool) -> Steps[None]:
        """The long part of `catch_up`, which holds unless the device's seeds change meanwhile."""
        yield from self.settle()
        folding = Shared(self._sender.folded(dict(self._files.get(device, {})), knows_pages))
        self._prepared[device, knows_pages] = folding
        yield from folding.result()

    def catch_up(self, device: Device, list_hash: bytes) -> None:
        if (key := (device.id, bool(device.shorten))) not in self._prepared:
            finish(self.prepare(device.id, knows_pages=key[1]))
        self._sender.catch_up(device, finish(self._prepared.pop(key).result()), list_hash)

    def count(self, device: DeviceId) -> int:
        return len(self._placement.get(device, ()))

    def seed_bytes(self, device: DeviceId) -> int:
        if device not in self._seed_bytes:
            self._seed_bytes[device] = finish(self._add_up(self._placement.get(device, ())))
        return self._seed_bytes[device]

    def relay_bytes(self, device: Device) -> int:
        """The relay partition: what pins and seeds leave."""
        return 0 if device.revoked else max(0, device.capacity.free_bytes - self.seed_bytes(device.id))

    def _is_member(self, device: DeviceId) -> bool:
        return not self._fleet.devices[device].revoked

    def _give(self, device: Device, units: dict[Unit, None], is_gateway: bool) -> Steps[int]:
        """It may be given up at any pause, and the next plan goes on from what was saved and told."""
        files, before, new = Files(), self._placement.get(device.id, {}), list[Unit]()
        if is_gateway:
            contents = list(self._catalogue.contents.values())
            yield from by_batch(
                contents,
                lambda some: files.update({one.manifest.name: (one.manifest.version, []) for one in some}),
            )
        else:
            yield from by_batch((yield from in_order(units)), partial(self._add_by_file, files))
        yield from by_batch(units, lambda some: new.extend(unit for unit in some if unit not in before))
        seed_bytes = yield from self._add_up(units)
        changes = yield from changes_of(self._files.get(device.id, {}), files)
        yield from by_batch(changes, partial(self._save, device.id))
        self._placement[device.id], self._files[device.id] = units, files
        self._seed_bytes[device.id] = seed_bytes
        yield from self._sender.send_change(device, files)
        return len(new)

    def _save(self, device: DeviceId, changes: list[FileChange]) -> None:
        with transaction(self._database):
            self._database.executemany(
                "INSERT OR REPLACE INTO seeds VALUES (?, ?, ?)",
                [(device, name, wire.encode(file[1])) for name, file in changes if file],
            )
            self._database.executemany(
                "DELETE FROM seeds WHERE device = ? AND name = ?",
                [(device, name) for name, file in changes if not file],
            )
        apply(self._files.setdefault(device, {}), changes)
        self._unprepare(device)

    def _unprepare(self, device: DeviceId) -> None:
        for knows_pages in (False, True):
            self._prepared.pop((device, knows_pages), None)

    def _forget(self, names: Container[str]) -> Steps[None]:
        for device in list(self._files):
            for some in batched(list(files := self._files.get(device, {}))):
                apply(files, [(name, None) for name in some if name in names])
                yield None
            # A new one, as a renewal that was given up may still be reading the old one on its thread.
            units: dict[Unit, None] = {}
            for held in batched(self._placement.get(device, ())):
                units |= {unit: None for unit in held if unit[0] not in names}
                yield None
            if len(units) < self.count(device):
                seed_bytes = yield from self._add_up(units)
                if device in self._placement:  # It may have been erased meanwhile.
                    self._placement[device], self._seed_bytes[device] = units, seed_bytes
        yield from self._sender.forget(names)

    def _add_up(self, units: Iterable[Unit]) -> Steps[int]:
        sums: list[int] = []
        yield from by_batch(units, lambda some: sums.append(sum(map(self._catalogue.size_bytes, some))))
        return sum(sums)

    def _add_by_file(self, files: Files, units: list[Unit]) -> None:
        for name, index in units:
            files.setdefault(name, (self._catalogue.contents[name].manifest.version, []))[1].append(index)
