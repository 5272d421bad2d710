"""Cutting the catalogue into the bulletin's sheets, so that a change alters few of them."""

import zlib
from collections import defaultdict
from collections.abc import Iterator

from msgspec.structs import astuple

from coordinator.content.catalogue import Catalogue, Content
from coordinator.scheduling import Steps, batched
from protocol import wire
from protocol.listings.bulletin import Sheet
from protocol.listings.page import Page
from protocol.listings.page_index import PageIndex
from protocol.messages.from_coordinator import Entry

FULL_BYTES = 64_000


class Sheets:
    """The same catalogue gives the same sheets, so a restart costs the fleet nothing."""

    def __init__(self, catalogue: Catalogue, pages: PageIndex) -> None:
        self._catalogue = catalogue
        self._pages = pages
        self._made: dict[object, bytes] = {}
        self._revision = -1

    def current(self) -> Steps[list[bytes]]:
        if (revision := self._catalogue.revision) == self._revision:
            return list(self._made.values())
        paged, unpaged, made = defaultdict[Page, list[int]](list), list[Content](), dict[object, bytes]()
        for some in batched(list(self._catalogue.starting_with(""))):
            for content in some:
                if spot := self._pages.find_file(content.manifest.name, content.manifest.version):
                    paged[spot.page].append(spot.at)
                else:
                    unpaged.append(content)
            yield None
        for page, files in paged.items():
            key: object = page.key, tuple(files)
            made[key] = self._made.get(key) or wire.deflate(
                Sheet(page.digest, [astuple(Entry.of(page.manifests[at])) for at in files], [])
            )
            yield None
        for bodies in _runs(unpaged):
            made[key] = self._made.get(key := tuple(bodies)) or wire.deflate(Sheet(None, [], bodies))
            yield None
        self._made, self._revision = made, revision
        return list(made.values())


def _runs(contents: list[Content]) -> Iterator[list[bytes]]:
    """A run ends at a name that hashes so. With about as many runs as files in each, a change costs least."""
    every, run, size_bytes = 1 << max(3, len(contents).bit_length() // 2), list[bytes](), 0
    for content in contents:
        run.append(content.signed.body)
        size_bytes += len(content.signed.body)
        if size_bytes >= FULL_BYTES or not zlib.crc32(content.manifest.name.encode()) % every:
            yield run
            run, size_bytes = [], 0
    if run:
        yield run
