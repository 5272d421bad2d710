"""The pages that this device passes on."""

from dataclasses import dataclass

from agent.listings.pages import Pages
from agent.storage.store import Store
from protocol.listings.page import Page
from protocol.manifest import Digest


@dataclass(eq=False)
class ServedPages:
    """Only those of content that the store holds some of, so as to give away no other request."""

    _pages: Pages
    _store: Store

    def page(self, digest: Digest) -> Page | None:
        page = self._pages.get(digest)
        return page if page and self.is_stored(page) else None

    def offered(self, digests: list[Digest]) -> list[Digest]:
        return list(filter(self.page, digests)) if self._pages.index.pages else []

    def page_of(self, segment: Digest) -> Digest | None:
        spot = self._pages.index.find_segment(segment)
        return spot.page.digest if spot else None

    def is_stored(self, page: Page) -> bool:
        return not self._store.held.keys().isdisjoint(page.digests)
