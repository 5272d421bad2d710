"""The catalogue, as the bulletin has it."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from itertools import filterfalse
from typing import NamedTuple

from agent.bulletin.kept_bulletin import KeptBulletin
from agent.listings.pages import Pages
from protocol import wire
from protocol.listings.bulletin import Sheet
from protocol.manifest import Digest, Manifest, SignedManifest
from protocol.messages.from_coordinator import Entry


class _File(NamedTuple):
    entry: Entry
    source: SignedManifest | Digest
    """Its manifest, or the page that holds that."""


class KnownCatalogue:
    """The sheets are read when they are first needed, which may be never."""

    def __init__(self, bulletin: KeptBulletin, pages: Pages, is_withdrawn: Callable[[Entry], bool]) -> None:
        """Word of a withdrawal may come long before the sheets that leave the file out."""
        self._is_withdrawn = is_withdrawn
        self._bulletin = bulletin
        self._pages = pages
        self._sheets: list[Digest] | None = None
        self._by_sheet: dict[Digest, list[_File]] = {}
        self._files: dict[str, _File] = {}
        self._names: list[str] = []

    @property
    def is_known(self) -> bool:
        return self._bulletin.sheets is not None

    def entry(self, name: str) -> Entry | None:
        return file.entry if (file := self._read().get(name)) and not self._is_withdrawn(file.entry) else None

    def starting_with(self, prefix: str) -> list[Entry]:
        files, start = self._read(), bisect_left(self._names, prefix)
        end = bisect_left(self._names, True, start, key=lambda name: not name.startswith(prefix))
        return list(filterfalse(self._is_withdrawn, (files[name].entry for name in self._names[start:end])))

    def lookup(self, name: str) -> list[Entry]:
        """A file, or those of a folder."""
        return [entry] if (entry := self.entry(name)) else self.starting_with(name + "/")

    def has_folder(self, name: str) -> bool:
        self._read()
        start = bisect_left(self._names, name + "/")
        return any(first.startswith(name + "/") for first in self._names[start : start + 1])

    def sources(self, most_segments: int) -> tuple[list[Digest], list[Manifest]]:
        """Every page, and as many of the files that are in none as have so many segments."""
        self._read()
        pages, singles = list[Digest](), list[Manifest]()
        for files in filter(None, self._by_sheet.values()):
            if isinstance(files[0].source, bytes):
                pages.append(files[0].source)
                continue
            for entry, source in files:
                if isinstance(source, SignedManifest) and 0 < entry.segments <= most_segments:
                    most_segments -= entry.segments
                    singles.append(source.read())
        return pages, singles

    def pages(self, names: Iterable[str]) -> list[Digest]:
        """Those that hold these files' manifests."""
        sources = (file.source for file in map(self._read().get, names) if file)
        return list(dict.fromkeys(source for source in sources if isinstance(source, bytes)))

    def manifest(self, name: str) -> SignedManifest | None:
        """None also while its page is not here."""
        if not (file := self._read().get(name)):
            return None
        if isinstance(file.source, SignedManifest):
            return file.source
        spot = self._pages.index.find_file(name, file.entry.version)
        return spot.page.files[spot.at] if spot else None

    def _read(self) -> dict[str, _File]:
        if (sheets := self._bulletin.sheets) is not self._sheets:
            self._sheets, parts = sheets, self._bulletin.parts
            self._by_sheet = {key: self._by_sheet.get(key) or _files(parts[key]) for key in sheets or ()}
            self._files = {file.entry.name: file for files in self._by_sheet.values() for file in files}
            self._names = sorted(self._files)
        return self._files


def _files(part: bytes) -> list[_File]:
    sheet = wire.inflate(part, Sheet)
    if sheet.page:
        return [_File(Entry(*entry), sheet.page) for entry in sheet.entries]
    manifests = (SignedManifest(body, b"") for body in sheet.manifests)
    return [_File(Entry.of(signed.read()), signed) for signed in manifests]
