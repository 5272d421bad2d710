"""For each file: who has it, who still waits, and what it cost."""

from collections.abc import Iterable
from heapq import nlargest

from coordinator.content.catalogue import Content
from coordinator.coordinator import Coordinator
from coordinator.record.status_types import FilePage, FileStatus
from coordinator.scheduling import Steps, batched
from protocol.identity import DeviceId
from protocol.manifest import Manifest

PAGE_FILES = 200
PAGE_WORK = 20_000
"""The segments and devices that one page looks at, as the fleet gets no answers meanwhile."""


def files_by_name(coordinator: Coordinator, prefix: str, after: str = "", most: int = PAGE_FILES) -> FilePage:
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
    return _page(coordinator, newest, len(names))


def _page(coordinator: Coordinator, contents: Iterable[Content], count: int) -> FilePage:
    files: list[FileStatus] = []
    members, pushed, work = (
        {one.id for one in coordinator.fleet.members()},
        coordinator.pushes.yet_to_hear(),
        0,
    )
    for manifest in (content.manifest for content in contents):
        have, wait = coordinator.history.receipts.of(manifest.name)
        wait += [one for prefix in pushed if manifest.name.startswith(prefix) for one in pushed[prefix]]
        stores = _stores(coordinator, manifest)
        sizes = coordinator.history.costs.of_segments(manifest.digests)
        peer_copies, metered_copies, free_copies = (size / (manifest.size_bytes or 1) for size in sizes)
        files.append(
            FileStatus(
                *(manifest.name, manifest.version, manifest.size_bytes),
                received_by=sorted(members.intersection(have)),
                stored_by=sorted(members & stores),
                waiting=sorted(members.intersection(wait).difference(have)),
                peer_bytes=sizes[0],
                metered_bytes=sizes[1],
                free_bytes=sizes[2],
                peer_copies=peer_copies,
                metered_copies=metered_copies,
                free_copies=free_copies,
            )
        )
        work += len(manifest.digests) + len(have) + len(wait) + len(stores)
        if work >= PAGE_WORK:
            break
    return FilePage(files, count - len(files), bool(coordinator.history.keep_s))


def _stores(coordinator: Coordinator, manifest: Manifest) -> set[DeviceId]:
    """The devices that say that they hold every segment. Only some policies ask them."""
    inventory = coordinator.inventory
    stores = set(inventory.heard) if manifest.digests else set()
    for digest in manifest.digests:
        holders = inventory.holders(digest)
        if not (stores := {device for device in stores if device in holders}):
            break
    return stores
