"""For each file: who has it, who still waits, and what it cost."""

from collections.abc import Iterable
from heapq import nlargest
from operator import add
from typing import NamedTuple

from coordinator.content.catalogue import Content
from coordinator.coordinator import Coordinator
from coordinator.record.status_types import FilePage, FileStatus
from coordinator.scheduling import Steps, batched
from protocol.identity import DeviceId
from protocol.manifest import Manifest

PAGE_FILES = 200
PAGE_WORK = 20_000
"""The segments and devices that one page looks at, so that its answer is short and comes soon."""


def files_by_name(
    coordinator: Coordinator, prefix: str, after: str = "", most: int = PAGE_FILES
) -> Steps[FilePage]:
    """The next page of the files under a prefix."""
    return _page(coordinator, *coordinator.catalogue.page(prefix, after, min(most, PAGE_FILES)))


def newest_files(coordinator: Coordinator, prefix: str, most: int) -> Steps[FilePage]:
    contents, names, newest = (
        coordinator.catalogue.contents,
        coordinator.catalogue.names(prefix),
        list[Content](),
    )
    for some in batched(names):
        newest = nlargest(
            most, [*newest, *filter(None, map(contents.get, some))], key=lambda one: one.published_s
        )
        yield None
    return (yield from _page(coordinator, newest, len(names)))


def folder_status(coordinator: Coordinator, prefix: str) -> Steps[FileStatus]:
    """As if its files were one: a device has it once it has them all, and waits if it waits for any."""
    members, pushed = {one.id for one in coordinator.fleet.members()}, coordinator.pushes.yet_to_hear()
    whole: _Tally | None = None
    for name in coordinator.catalogue.names(prefix):
        if content := coordinator.catalogue.contents.get(name):
            tally = yield from _tally(coordinator, content.manifest, pushed)
            whole = whole.join(tally) if whole else tally
    return (whole or _Tally(0, set(), set(), set(), [0, 0, 0])).status(prefix, 0, members)


class _Tally(NamedTuple):
    size_bytes: int
    have: set[DeviceId]
    stores: set[DeviceId]
    wait: set[DeviceId]
    costs_bytes: list[int]

    def join(self, other: "_Tally") -> "_Tally":
        # An empty file is in nobody's store.
        stores = [one.stores for one in (self, other) if one.size_bytes] or [set()]
        return _Tally(
            self.size_bytes + other.size_bytes,
            self.have & other.have,
            set.intersection(*stores),
            self.wait | other.wait,
            list(map(add, self.costs_bytes, other.costs_bytes)),
        )

    def status(self, name: str, version: int, members: set[DeviceId]) -> FileStatus:
        peer_bytes, metered_bytes, free_bytes = self.costs_bytes
        peer_copies, metered_copies, free_copies = (one / (self.size_bytes or 1) for one in self.costs_bytes)
        return FileStatus(
            *(name, version, self.size_bytes),
            received_by=sorted(members & self.have),
            stored_by=sorted(members & self.stores),
            waiting=sorted(members & self.wait),
            peer_bytes=peer_bytes,
            metered_bytes=metered_bytes,
            free_bytes=free_bytes,
            peer_copies=peer_copies,
            metered_copies=metered_copies,
            free_copies=free_copies,
        )


def _page(coordinator: Coordinator, contents: Iterable[Content], count: int) -> Steps[FilePage]:
    members, pushed = {one.id for one in coordinator.fleet.members()}, coordinator.pushes.yet_to_hear()
    files, work = list[FileStatus](), 0
    for manifest in (content.manifest for content in contents):
        tally = yield from _tally(coordinator, manifest, pushed)
        files.append(tally.status(manifest.name, manifest.version, members))
        work += len(manifest.digests) + len(tally.have) + len(tally.wait) + len(tally.stores)
        if work >= PAGE_WORK:
            break
    return FilePage(files, count - len(files), bool(coordinator.history.keep_s))


def _tally(coordinator: Coordinator, manifest: Manifest, pushed: dict[str, list[DeviceId]]) -> Steps[_Tally]:
    have, wait = coordinator.history.receipts.of(manifest.name)
    wait += [one for prefix in pushed if manifest.name.startswith(prefix) for one in pushed[prefix]]
    costs_bytes, stores = [0, 0, 0], (yield from _stores(coordinator, manifest))
    for some in batched(dict.fromkeys(manifest.digests)):
        costs_bytes = list(map(add, costs_bytes, coordinator.history.costs.of_segments(some)))
        yield None
    return _Tally(manifest.size_bytes, set(have), stores, set(wait).difference(have), costs_bytes)


def _stores(coordinator: Coordinator, manifest: Manifest) -> Steps[set[DeviceId]]:
    """The devices that say that they hold every segment. Only some policies ask them."""
    inventory = coordinator.inventory
    stores = inventory.heard if manifest.digests else set()
    for digest in manifest.digests:
        if not (stores := stores.intersection(inventory.holders(digest))):
            break
        yield None
    yield None
    return stores
