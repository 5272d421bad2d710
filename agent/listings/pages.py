"""The pages that this device keeps, and those that its seed orders wait for."""

import logging
from collections.abc import Callable, Iterable

from agent.journal_table import JournalTable
from agent.ports import Journal
from machine.signal import Signal
from protocol.errors import ProtocolError
from protocol.listings.page import Page, PageKey, key_of
from protocol.listings.page_index import PageIndex
from protocol.manifest import Digest

log = logging.getLogger(__name__)

SPARE = 32
"""Pages that nothing needs now. The newest are kept, since a folder is often asked for again."""


class Pages:
    """They are outside the storage quota, at about 40 bytes for each segment."""

    def __init__(self, journal: Journal) -> None:
        self.index = PageIndex()
        self.changed: Signal[[list[Page], list[PageKey]]] = Signal()
        """With those gained and those lost."""
        self._table = JournalTable(journal, "pages", bytes)
        self._trim_at = 2 * SPARE
        for data in self._table.load().values():
            try:
                self.index.add(Page(data))
            except ProtocolError:
                log.error("a page of manifests is damaged, and is left out")

    def get(self, digest: Digest) -> Page | None:
        page = self.index.pages.get(key_of(digest))
        return page if page and page.digest == digest else None

    def add(self, pages: Iterable[Page]) -> None:
        if new := [page for page in pages if page.key not in self.index.pages]:
            self._table.note({page.key.hex(): page.data for page in new})
            for page in new:
                self.index.add(page)
            self.changed.emit(new, [])

    def drop(self, keys: Iterable[PageKey]) -> None:
        if lost := [key for key in dict.fromkeys(keys) if key in self.index.pages]:
            self._table.erase(key.hex() for key in lost)
            for key in lost:
                self.index.remove(key)
            self.changed.emit([], lost)

    def trim(self, is_needed: Callable[[Page], bool]) -> None:
        """Once there are enough to be worth a pass."""
        if len(self.index.pages) > self._trim_at:
            self.drop([key for key, page in self.index.pages.items() if not is_needed(page)][:-SPARE])
            self._trim_at = 2 * max(SPARE, len(self.index.pages))
