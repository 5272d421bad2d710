"""Finding a segment or a file in some pages, and back."""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import TypeVar

from msgspec import Struct

from protocol.listings.page import Page, PageKey, Runs, runs_of
from protocol.manifest import Digest, Manifest, Segment

Ranges = dict[PageKey, Runs]

K = TypeVar("K")


class Spot(Struct, frozen=True, gc=False):
    """In a page: a segment's position, or a file's number."""

    page: Page
    at: int


class PageIndex:
    """The same bytes may be in several pages, such as those of two versions of a file."""

    def __init__(self) -> None:
        self.pages: dict[PageKey, Page] = {}
        self._segments: dict[Digest, tuple[Spot, ...]] = {}
        self._files: dict[str, tuple[Spot, ...]] = {}

    def add(self, page: Page) -> None:
        if self.pages.setdefault(page.key, page) is page:
            for digest, at in {one: at for at, one in enumerate(page.digests) if one}.items():
                self._segments[digest] = (Spot(page, at), *self._segments.get(digest, ()))
            for at, manifest in enumerate(page.manifests):
                self._files[manifest.name] = (Spot(page, at), *self._files.get(manifest.name, ()))

    def remove(self, key: PageKey) -> None:
        page = self.pages.pop(key)
        _remove(self._segments, page, set(filter(None, page.digests)))
        _remove(self._files, page, (manifest.name for manifest in page.manifests))

    def find_segment(self, digest: Digest, among: Container[PageKey] | None = None) -> Spot | None:
        """In the newest page that has it."""
        for spot in self._segments.get(digest, ()):
            if among is None or spot.page.key in among:
                return spot
        return None

    def find_file(self, name: str, version: int | None = None) -> Spot | None:
        for spot in self._files.get(name, ()):
            if version is None or spot.page.manifests[spot.at].version == version:
                return spot
        return None

    def split_digests(
        self, digests: Iterable[Digest], among: Container[PageKey] | None = None
    ) -> tuple[Ranges, list[Digest]]:
        """Those that can be named by ranges, and the rest."""
        positions, rest = defaultdict(list), []
        for digest in digests:
            if spot := self.find_segment(digest, among):
                positions[spot.page.key].append(spot.at)
            else:
                rest.append(digest)
        return ranges_of(positions), rest

    def split_files(
        self, files: Iterable[tuple[str, int | None]], among: Container[PageKey] | None = None
    ) -> tuple[Ranges, list[int]]:
        """Whole files by name and version, where None is any. The rest are given by their places."""
        positions, rest = defaultdict[PageKey, list[int]](list), []
        for number, file in enumerate(files):
            if (spot := self.find_file(*file)) and (among is None or spot.page.key in among):
                positions[spot.page.key] += range(*spot.page.starts[spot.at : spot.at + 2])
            else:
                rest.append(number)
        return ranges_of(positions), rest

    def digests(self, ranges: Ranges) -> list[Digest]:
        return [
            key
            for page, runs in self._known(ranges)
            for at in page.positions(runs)
            if (key := page.digests[at])
        ]

    def segments(self, ranges: Ranges) -> list[Segment]:
        return [
            page.segment(at)
            for page, runs in self._known(ranges)
            for at in page.positions(runs)
            if page.digests[at]
        ]

    def files(self, ranges: Ranges) -> list[tuple[Manifest, list[int]]]:
        """Each with the indexes of its segments that are in the ranges."""
        return [
            (page.manifests[file], indexes)
            for page, runs in self._known(ranges)
            for file, indexes in page.by_file(runs).items()
        ]

    def _known(self, ranges: Ranges) -> Iterator[tuple[Page, Runs]]:
        """A page may have been dropped while a message about it was on its way."""
        return ((self.pages[key], runs) for key, runs in ranges.items() if key in self.pages)


def ranges_of(positions: Mapping[K, Iterable[int]]) -> dict[K, Runs]:
    return {key: runs_of(some) for key, some in positions.items()}


def _remove(index: dict[K, tuple[Spot, ...]], page: Page, keys: Iterable[K]) -> None:
    for key in keys:
        if others := tuple(spot for spot in index.pop(key) if spot.page is not page):
            index[key] = others
