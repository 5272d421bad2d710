"""Cutting each publication's manifests into pages, and signing folders' listings."""

import sqlite3
from collections import defaultdict, deque
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import chain, groupby, islice
from operator import attrgetter

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from coordinator import scheduling
from coordinator.content.catalogue import Catalogue, Content
from coordinator.scheduling import Shared, Steps, batched
from machine.database import transaction
from protocol.errors import DiskFault
from protocol.listings.listing import FolderListing, SignedListing
from protocol.listings.page import MAX_PAGE_BYTES, Page, PageKey, key_of
from protocol.listings.page_index import PageIndex, Ranges, ranges_of
from protocol.manifest import Manifest, SignedManifest
from protocol.messages.control import MAX_PAGES
from protocol.messages.from_agent import Browse, Lookup
from protocol.messages.from_coordinator import Found, Listing

FEWEST = 32
"""Segments of a file, or files of a folder. Fewer are cheaper to name singly."""
MOST_POSITIONS = 512
"""In a page of several files. One takes a few milliseconds to make."""
LEAST_SHARE = 0.25
"""A listing that needs less of a page holds those manifests itself."""
CACHED = 8
ENTRY_BYTES = 50
"""About the least that a file takes in a plain `Listing`."""


class Listings:
    """Owns the pages. A file that is in none, such as one that release 0.1.0 published, is named singly."""

    def __init__(self, database: sqlite3.Connection, catalogue: Catalogue, key: Ed25519PrivateKey) -> None:
        self._database = database
        self._catalogue = catalogue
        self._key = key
        self.index = PageIndex()
        self._uncut: deque[Iterator[list[Manifest]]] = deque()
        self._cached: dict[str, tuple[int, Shared[SignedListing]]] = {}
        outdated = []
        for row, data in database.execute("SELECT rowid, data FROM pages").fetchall():
            if any(map(self._is_current, (page := Page(data)).manifests)):
                self.index.add(page)
            else:
                outdated.append((row,))
        with suppress(DiskFault), transaction(database):
            database.executemany("DELETE FROM pages WHERE rowid = ?", outdated)

    def add(self, manifests: Sequence[Manifest]) -> None:
        """New versions. Their pages are cut before the next plan or listing."""
        self._uncut.append(_groups(manifests))

    def cut_pages(self) -> Steps[None]:
        while self._uncut:
            if (group := next(self._uncut[0], None)) is None:
                self._uncut.popleft()
            else:
                self._cut(list(filter(self._is_current, group)))
                yield None

    def answer(self, lookup: Lookup, *, knows_pages: bool) -> Steps[Found]:
        catalogue, name = self._catalogue, lookup.name
        if lookup.version:
            return Found(lookup.ref, catalogue.earlier(name, lookup.version))
        file = None if lookup.is_prefix else catalogue.contents.get(name)
        prefix = name if file or lookup.is_prefix else name + "/"
        if not lookup.is_prefix and not any(catalogue.starting_with(prefix)):
            return Found(lookup.ref, [], catalogue.similar(name))
        if not knows_pages or (file and len(file.manifest.digests) < FEWEST):
            signed = [one.signed for one in ([file] if file else catalogue.starting_with(prefix))]
            yield None
            return Found(lookup.ref, signed)
        yield from self.cut_pages()
        listing = yield from self._sign(name, [file]) if file else self._listing(prefix)
        return Found(lookup.ref, [], None, listing)

    def browse(self, browse: Browse, held: Collection[PageKey] | None) -> Steps[Found | Listing]:
        """By the signed listing if that costs less, given the pages that the agent has."""
        if held is not None and self.index.pages:
            yield from self.cut_pages()
            signed = yield from self._listing(browse.prefix)
            pages = [self.index.pages[key_of(digest)] for digest in signed.read().paged]
            cost_bytes = len(signed.body) + sum(len(page.data) for page in pages if page.key not in held)
            if cost_bytes < ENTRY_BYTES * sum(len(page.files) for page in pages):
                return Found(browse.ref, [], None, signed)
        return Listing(browse.ref, self._catalogue.entries(browse.prefix))

    def _is_current(self, manifest: Manifest) -> bool:
        content = self._catalogue.contents.get(manifest.name)
        return content is not None and content.manifest.version == manifest.version

    def _cut(self, manifests: list[Manifest]) -> None:
        if manifests and len(self.index.pages) < MAX_PAGES:
            page = Page.of([self._catalogue.contents[one.name].signed for one in manifests])
            if len(page.data) <= MAX_PAGE_BYTES:
                with suppress(DiskFault):  # Without its page a file only costs more to name.
                    with transaction(self._database):
                        self._database.execute("INSERT INTO pages VALUES (?)", [page.data])
                    self.index.add(page)

    def _listing(self, prefix: str) -> Steps[SignedListing]:
        version = yield from self._count_editions(prefix)
        cached = self._cached.pop(prefix, None)
        if not cached or cached[0] != version:
            contents = list(self._catalogue.starting_with(prefix))
            cached = version, Shared(self._sign(prefix, contents, version))
        self._cached[prefix] = cached
        if len(self._cached) > CACHED:
            del self._cached[next(iter(self._cached))]
        yield None
        return (yield from cached[1].result())

    def _count_editions(self, prefix: str) -> Steps[int]:
        """A listing's version."""
        version, start, end = 0, prefix, prefix + chr(0x10FFFF)
        within = "FROM editions WHERE name >= ? AND name < ?"
        while start < end:
            query = f"SELECT name {within} AND name != ?1 ORDER BY name LIMIT 1 OFFSET {scheduling.BATCH}"
            (stop,) = self._database.execute(query, [start, end]).fetchone() or (end,)
            query = f"SELECT count(*) + count(withdrawal) {within}"
            (count,) = self._database.execute(query, [start, stop]).fetchone()
            version, start = version + count, stop
            yield None
        return version

    def _sign(self, prefix: str, contents: list[Content], version: int = 0) -> Steps[SignedListing]:
        files, signed = defaultdict[Page, dict[int, SignedManifest]](dict), []
        for some in batched(contents):
            for content in some:
                if spot := self.index.find_file(content.manifest.name, content.manifest.version):
                    files[spot.page][spot.at] = content.signed
                else:
                    signed.append(content.signed)
            yield None
        ranges: Ranges = {}
        for page, own in files.items():
            if len(own) < LEAST_SHARE * len(page.files):
                signed += own.values()
            else:
                ranges |= ranges_of(
                    {page.digest: [at for file in own for at in range(*page.starts[file : file + 2])]}
                )
            yield None
        return SignedListing.sign(FolderListing(prefix, version, ranges, signed), self._key)


def _groups(manifests: Sequence[Manifest]) -> Iterator[list[Manifest]]:
    """Each large file alone, and the others by top folder, in order of name. Empty ones are pauses."""
    small: list[Manifest] = []
    for some in batched(manifests):
        yield from ([one] for one in some if len(one.digests) >= FEWEST)
        small += (one for one in some if len(one.digests) < FEWEST)
        yield []
    small.sort(key=attrgetter("name"))
    for _, files in groupby(small, lambda one: one.name.partition("/")[0]):
        group, positions = list[Manifest](), 0
        if len(first := list(islice(files, FEWEST))) == FEWEST:
            for manifest in chain(first, files):
                group.append(manifest)
                if (positions := positions + (len(manifest.digests) or 1)) >= MOST_POSITIONS:
                    yield group
                    group, positions = [], 0
        yield group
