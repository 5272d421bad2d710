"""What this device can tell a peer of the catalogue, in the fleet key's own words."""

from dataclasses import dataclass

from agent.journal_table import JournalTable
from agent.listings.pages import Pages
from agent.ports import Journal
from agent.storage.store import Store
from protocol.listings.listing import SignedListing
from protocol.listings.page import Page
from protocol.manifest import Digest
from protocol.messages.peer import Voucher
from protocol.names import with_folders

MAX_LISTINGS = 32


@dataclass(eq=False)
class Vouching:
    """It tells only of content that the store holds some of, so as to give away no other request."""

    _journal: Journal
    _pages: Pages
    _store: Store

    def __post_init__(self) -> None:
        self._table = JournalTable(self._journal, "listings", SignedListing)
        self._listings = self._table.load()
        """By prefix, the latest that this device has used."""

    def keep(self, prefix: str, signed: SignedListing) -> None:
        if prefix.endswith("/") and self._listings.get(prefix) != signed:
            self._listings.pop(prefix, None)
            self._listings[prefix] = signed
            changes: dict[str, SignedListing | None] = dict.fromkeys(list(self._listings)[:-MAX_LISTINGS])
            for oldest in changes:
                del self._listings[oldest]
            self._table.note(changes | {prefix: signed})

    def listing(self, name: str) -> SignedListing | None:
        """Of the nearest folder that is, or holds, this name."""
        return next(
            filter(None, (self._listings.get(one + "/") for one in reversed(with_folders(name)))), None
        )

    def page(self, digest: Digest) -> Page | None:
        page = self._pages.get(digest)
        return page if page and self.is_stored(page) else None

    def offered(self, digests: list[Digest]) -> list[Digest]:
        return list(filter(self.page, digests)) if self._pages.index.pages else []

    def page_of(self, segment: Digest) -> Digest | None:
        spot = self._pages.index.find_segment(segment)
        return spot.page.digest if spot else None

    def voucher(self, name: str) -> Voucher:
        spot, signed = self._pages.index.find_file(name), self.listing(name)
        is_stored = spot and any(key in self._store.held for key in spot.page.manifests[spot.at].digests)
        return Voucher(
            signed if signed and self._stores_some(signed) else None,
            spot.page.data if spot and is_stored else b"",
        )

    def is_stored(self, page: Page) -> bool:
        return not self._store.held.keys().isdisjoint(page.digests)

    def _stores_some(self, signed: SignedListing) -> bool:
        listing, held = signed.read(), self._store.held
        return any(map(self.page, listing.paged)) or any(
            digest in held for one in listing.unpaged for digest in one.read().digests
        )
