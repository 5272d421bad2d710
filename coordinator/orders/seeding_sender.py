"""Telling a device what changes in its seeds: by ranges where they are in pages, and else file by file."""

from collections import defaultdict
from collections.abc import Container

from coordinator.content.catalogue import Catalogue
from coordinator.fleet.devices import Device
from protocol.identity import DeviceId
from protocol.listings.page import key_of, runs_of
from protocol.listings.page_index import PageIndex
from protocol.manifest import Digest
from protocol.messages.control import Seeding, SeedOrder
from protocol.messages.in_ranges import SeedingIn
from protocol.messages.list_hashes import paged_order, seeding_hash

Files = dict[str, tuple[int, list[int]]]
"""By name: the version, and the indexes of the segments."""


class SeedingSender:
    """Remembers what each device was told, with each page's seeds as if they were one file's."""

    def __init__(self, catalogue: Catalogue, pages: PageIndex) -> None:
        self._catalogue = catalogue
        self._pages = pages
        self._told: dict[DeviceId, Files] = {}
        self._too_old: set[DeviceId] = set()
        """The devices that cannot pass pages on."""

    def catch_up(self, device: Device, files: Files, list_hash: bytes) -> None:
        (self._too_old.discard if device.shorten else self._too_old.add)(device.id)
        told = self._told[device.id] = self._folded(device, files)
        if list_hash != seeding_hash((name, version, indexes) for name, (version, indexes) in told.items()):
            self._send(device, told, [], replace=True)

    def send_change(self, device: Device, files: Files) -> None:
        if device.connection:
            before, self._told[device.id] = self._told.get(device.id, {}), self._folded(device, files)
            changed, dropped = change_of(before, self._told[device.id])
            if changed or dropped:
                self._send(device, changed, dropped, replace=False)

    def forget(self, names: Container[str]) -> None:
        for device, told in self._told.items():
            self._told[device] = {name: file for name, file in told.items() if name not in names}

    def erase(self, device: DeviceId) -> None:
        self._told.pop(device, None)
        self._too_old.discard(device)

    def _folded(self, device: Device, files: Files) -> Files:
        if not (device.shorten and self._pages.pages):
            return files
        folded, positions = {}, defaultdict[Digest, list[int]](list)
        for name, (version, indexes) in files.items():
            if indexes and (spot := self._pages.find_file(name, version)):
                start, stop = spot.page.starts[spot.at : spot.at + 2]
                positions[spot.page.digest] += (start + index for index in indexes if start + index < stop)
            else:
                folded[name] = version, indexes
        orders = (paged_order(page, runs_of(some)) for page, some in positions.items() if some)
        return folded | {name: (version, runs) for name, version, runs in orders}

    def _send(self, device: Device, changed: Files, dropped: list[str], *, replace: bool) -> None:
        contents, paged = (
            self._catalogue.contents,
            {_page(name): list[int]() for name in filter(_page, dropped)},
        )
        paged |= {_page(name): runs for name, (_, runs) in changed.items() if _page(name)}
        orders = [
            SeedOrder(contents[name].signed, some) for name, (_, some) in changed.items() if not _page(name)
        ]
        seeding = Seeding(replace, orders, [name for name in dropped if not _page(name)])
        at_once = [page for page, runs in paged.items() if runs and self._is_got_at_once(page)]
        device.send(SeedingIn(seeding, paged, at_once) if paged else seeding)

    def _is_got_at_once(self, digest: Digest) -> bool:
        """A folder's larger files are often fetched singly, with no page, and beside them it costs little."""
        page = self._pages.pages[key_of(digest)]
        size_bytes = sum(manifest.size_bytes for manifest in page.manifests)
        return bool(self._too_old) or (len(page.files) > 1 and size_bytes > 1000 * len(page.data))


def change_of(before: Files, after: Files) -> tuple[Files, list[str]]:
    changed = {name: file for name, file in after.items() if before.get(name) != file}
    return changed, [name for name in before if name not in after]


def _page(name: str) -> Digest:
    """Empty for a file's name."""
    return bytes.fromhex(name[1:]) if name.startswith("/") else b""
