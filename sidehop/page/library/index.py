"""The catalogue, arranged for listing a folder or searching without a pass over every file's record."""

import re
import unicodedata
from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

from protocol.messages.from_coordinator import Entry

MOST_WORDS = 8
MOST_SORTED = 5000
"""A longer list stays in the order of its characters."""

_ACCENTS = re.compile("[\u0300-\u036f]")
_NUMBER = re.compile(r"\d+")


def span(names: Sequence[str], item: str) -> range:
    """Among sorted names, the places of a file, or of those in a folder, whose name ends with a slash."""
    start = bisect_left(names, item)
    if not item:
        return range(len(names))
    if item.endswith("/"):
        return range(start, bisect_left(names, item[:-1] + chr(ord("/") + 1), start))
    return range(start, start + (start < len(names) and names[start] == item))


class CatalogueIndex:
    """An item is a file's name, or a folder's with a slash at its end. The last view is kept for paging."""

    def __init__(self, entries: list[Entry]) -> None:
        self.entries, self.names = entries, [entry.name for entry in entries]
        self._before_bytes = list(accumulate((entry.size_bytes for entry in entries), initial=0))
        self._view: tuple[tuple[str, str], list[str]] | None = None

    def size_bytes(self, files: range) -> int:
        return self._before_bytes[files.stop] - self._before_bytes[files.start]

    def items(self, folder: str, search: str) -> list[str]:
        """Folders first. A search covers every folder."""
        if not (self._view and self._view[0] == (folder, search)):
            words = _searchable(search).split()[:MOST_WORDS]
            found = self._matching(words) if words else self._children(folder)
            if len(found) <= MOST_SORTED:
                found.sort(
                    key=lambda item: _NUMBER.sub(lambda number: number[0].zfill(20), _searchable(item))
                )
            found.sort(key=lambda item: not item.endswith("/"))
            self._view = (folder, search), found
        return self._view[1]

    def _children(self, folder: str) -> list[str]:
        files, children = span(self.names, folder), []
        at = files.start
        while at < files.stop:
            slash = (name := self.names[at]).find("/", len(folder))
            children.append(name if slash < 0 else name[: slash + 1])
            at = at + 1 if slash < 0 else span(self.names, children[-1]).stop
        return children

    def _matching(self, words: list[str]) -> list[str]:
        """A folder is found by its own name, and a file by its whole path."""
        texts, items = self._searched
        found: Sequence[int] = range(len(items))
        for word in words:
            found = [at for at in found if word in texts[at]]
        return [items[at] for at in found if items[at][-1] != "/" or _is_own_match(texts[at], words)]

    @cached_property
    def _searched(self) -> tuple[list[str], list[str]]:
        folders = set[str]()
        for name in self.names:
            while (name := name.rpartition("/")[0]) and name not in folders:
                folders.add(name)
        items = [f"{folder}/" for folder in sorted(folders)] + self.names
        return list(map(_searchable, items)), items


def _is_own_match(folder: str, words: list[str]) -> bool:
    parent = folder[: folder.rfind("/", 0, -1) + 1]
    return not all(word in parent for word in words)


def _searchable(text: str) -> str:
    """Without case or accents."""
    if text.isascii():
        return text if text.islower() else text.lower()
    return _ACCENTS.sub("", unicodedata.normalize("NFKD", text.casefold()))
