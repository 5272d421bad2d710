"""Telling a device what changes in its seeds: by ranges where they are in pages, and else file by file."""

from collections import defaultdict
from collections.abc import Container

from coordinator.content.catalogue import Catalogue
from coordinator.fleet.devices import Device
from coordinator.scheduling import Steps, as_long_as, batched, by_batch
from protocol.identity import DeviceId
from protocol.listings.page import key_of, runs_of
from protocol.listings.page_index import PageIndex
from protocol.manifest import Digest
from protocol.messages.from_coordinator import Seeding, SeedOrder
from protocol.messages.in_ranges import SeedingIn
from protocol.messages.list_hashes import paged_order, seeding_hash

MOST_CHANGES = 2000
"""In one message."""

File = tuple[int, list[int]]
"""The version, and the indexes of the segments."""
Files = dict[str, File]
FileChange = tuple[str, File | None]
"""With None the file is dropped."""


class SeedingSender:
    """Remembers what each device was told, with each page's seeds as if they were one file's."""

    def __init__(self, catalogue: Catalogue, pages: PageIndex) -> None:
        self._catalogue = catalogue
        self._pages = pages
        self._told: dict[DeviceId, Files] = {}
        self._too_old: set[DeviceId] = set()
        """The devices that cannot pass pages on."""

    def catch_up(self, device: Device, told: Files, list_hash: bytes) -> None:
        """With its files as `folded` gives them."""
        (self._too_old.discard if device.shorten else self._too_old.add)(device.id)
        self._told[device.id] = told
        if list_hash != seeding_hash((name, version, indexes) for name, (version, indexes) in told.items()):
            self._send(device, told, [], replace=True)

    def send_change(self, device: Device, files: Files) -> Steps[None]:
        """One that connects anew meanwhile catches up with its hello."""
        if connection := device.connection:
            yield from as_long_as(lambda: device.connection is connection, self._tell(device, files))

    def forget(self, names: Container[str]) -> Steps[None]:
        for told in list(self._told.values()):
            for some in batched(list(told)):
                apply(told, [(name, None) for name in some if name in names])
                yield None

    def erase(self, device: DeviceId) -> None:
        self._told.pop(device, None)
        self._too_old.discard(device)

    def folded(self, files: Files, knows_pages: bool) -> Steps[Files]:
        if not (knows_pages and self._pages.pages):
            return dict(files)
        folded, positions = Files(), defaultdict[Digest, list[int]](list)

        def fold(some: list[tuple[str, File]]) -> None:
            for name, (version, indexes) in some:
                if indexes and (spot := self._pages.find_file(name, version)):
                    start, stop = spot.page.starts[spot.at : spot.at + 2]
                    positions[spot.page.digest] += (
                        start + index for index in indexes if start + index < stop
                    )
                else:
                    folded[name] = version, indexes

        yield from by_batch(files.items(), fold)
        for page, some in positions.items():
            if some:
                name, version, runs = paged_order(page, runs_of(some))
                folded[name] = version, runs
            yield None
        return folded

    def _tell(self, device: Device, files: Files) -> Steps[None]:
        told = self._told.setdefault(device.id, {})

        def send(changes: list[FileChange]) -> None:
            changed = {name: file for name, file in changes if file}
            self._send(device, changed, [name for name, file in changes if not file], replace=False)
            apply(told, changes)

        changes = yield from changes_of(told, (yield from self.folded(files, bool(device.shorten))))
        yield from by_batch(changes, send, MOST_CHANGES)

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
        return bool(self._too_old) or (len(page.files) > 1 and page.content_bytes > 1000 * len(page.data))


def changes_of(before: Files, after: Files) -> Steps[list[FileChange]]:
    """What is dropped comes first, since it makes room."""
    changes: list[FileChange] = []
    yield from by_batch(
        before, lambda some: changes.extend((name, None) for name in some if name not in after)
    )
    yield from by_batch(
        after.items(), lambda some: changes.extend(one for one in some if before.get(one[0]) != one[1])
    )
    return changes


def apply(files: Files, changes: list[FileChange]) -> None:
    for name, file in changes:
        if file:
            files[name] = file
        else:
            files.pop(name, None)


def _page(name: str) -> Digest:
    """Empty for a file's name."""
    return bytes.fromhex(name[1:]) if name.startswith("/") else b""
