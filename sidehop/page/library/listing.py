"""One screen of the catalogue, with marks for what is here and nearby, and what an item would cost."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Literal

from msgspec import Struct

from agent.agent import Agent
from agent.outputs.deliveries import Delivery
from machine.clock import Timer
from protocol.manifest import Digest
from protocol.messages.from_coordinator import Entry
from protocol.names import with_folders
from protocol.units import MINUTE_S
from sidehop.page.library.index import CatalogueIndex, span
from sidehop.page.library.nearby import Nearby

ROWS = 25
LOOKED_FOR = 20
"""Of a folder's files that have arrived, so many are looked for on the disk."""
KEPT_S = 5 * MINUTE_S


class Row(Struct):
    """A file, or a folder, whose item ends with a slash."""

    item: str
    files: int
    size_bytes: int
    here: Literal["yes", "partly", "older", "stored"] | None
    """`stored` is in the store, and not yet among the owner's files."""
    nearby: Literal["yes", "partly", "maybe"] | None
    is_coming: bool
    is_subscribed: bool
    url: str | None
    """Where the browser can show the copy that is here."""


class Screen(Struct):
    """Some rows of a folder or of a search."""

    rows: list[Row]
    start: int
    total: int
    step: int = ROWS


class Cost(Struct):
    """What getting an item now would download."""

    size_bytes: int
    lacking_bytes: int
    """The most. It leaves out what is seen to be on this device."""
    near_bytes: int
    """Of that, what peers in range have."""


class Library:
    """Goes by the bulletin alone, so browsing costs no lookup. It frees its index once nobody is looking."""

    def __init__(self, agent: Agent, nearby: Nearby, url_of: Callable[[str], str | None]) -> None:
        self._agent, self._nearby, self._url_of = agent, nearby, url_of
        self._index: CatalogueIndex | None = None
        self._sheets: list[Digest] | None = None
        self._timer: Timer | None = None
        self._changes = 0
        for signal in (agent.subscriber.closed, agent.bulletin.listed_anew, agent.store.changed):
            signal.connect(self._note_change)

    def watch(self) -> str:
        """A tab is open. Returns a text that changes when its rows may have."""
        agent, clock = self._agent, self._agent.ports.clock
        self._nearby.refresh()
        if self._timer:
            self._timer.cancel()
        self._timer = clock.call_at(clock.now() + KEPT_S, self._forget)
        counts = (
            len(agent.subscriber.assemblies),
            len(agent.unresolved.waiting()),
            len(agent.subscriptions.all),
        )
        return str((self._changes, self._nearby.serial, *counts))

    async def screen(self, folder: str, search: str, start: int) -> Screen:
        index = self._current()
        items = index.items(folder, search)
        start = min(start, max(0, len(items) - 1)) // ROWS * ROWS
        shown = {item: span(index.names, item) for item in items[start : start + ROWS]}
        arrived = {item: self._arrived(index.entries[at.start : at.stop]) for item, at in shown.items()}
        present = await self._agent.ports.disk.run(lambda: list(map(_share_present, arrived.values())))
        coming = self._coming()
        rows = [
            self._row(index, item, files, arrived[item], share, coming)
            for (item, files), share in zip(shown.items(), present, strict=True)
        ]
        return Screen(rows, start, len(items))

    async def cost(self, item: str) -> Cost:
        index, near_bytes = self._current(), self._nearby.found.near_bytes
        files = span(index.names, item)
        entries = index.entries[files.start : files.stop]
        arrived = self._arrived(entries)
        here = await self._agent.ports.disk.run(lambda: set(filter(None, map(_if_unchanged, arrived))))
        lacking = {
            one.name: one.size_bytes - self._stored_bytes(one) for one in entries if one.name not in here
        }
        near = sum(min(size_bytes, near_bytes[name]) for name, size_bytes in lacking.items())
        return Cost(index.size_bytes(files), sum(lacking.values()), near)

    def _row(
        self,
        index: CatalogueIndex,
        item: str,
        files: range,
        arrived: list[Delivery],
        share: float,
        coming: set[str],
    ) -> Row:
        agent, found, first = self._agent, self._nearby.found, index.entries[files.start]
        is_subscribed = any(item.startswith(prefix) for prefix in agent.subscriptions.all)
        is_coming = not coming.isdisjoint(with_folders(item.removesuffix("/")))
        row = Row(item, len(files), index.size_bytes(files), None, None, is_coming, is_subscribed, None)
        if share:
            row.here = "yes" if share == 1 and len(arrived) == len(files) else "partly"
            row.url = self._url_of(item)
        elif item in agent.outputs.deliveries.newest and not arrived:
            row.here = "older"
        elif item == first.name and 0 < self._stored_bytes(first) == first.size_bytes:
            row.here = "stored"
        if len(span(found.whole, item)) == len(files):
            row.nearby = "yes"
        elif found.unread_pages.intersection(agent.catalogue.pages([first.name, index.names[files[-1]]])):
            row.nearby = "maybe"
        elif span(found.names, item):
            row.nearby = "partly"
        return row

    def _arrived(self, entries: list[Entry]) -> list[Delivery]:
        """In their current versions."""
        newest = self._agent.outputs.deliveries.newest
        found = ((newest[one.name], one) for one in entries if one.name in newest) if newest else ()
        return [delivery for delivery, entry in found if delivery.manifest.version >= entry.version]

    def _stored_bytes(self, entry: Entry) -> int:
        held = self._agent.store.held
        signed = self._agent.catalogue.manifest(entry.name) if held else None
        return sum(held.get(digest, 0) for digest in signed.read().digests) if signed else 0

    def _coming(self) -> set[str]:
        requests = self._agent.subscriber.requests.values()
        return {one.name for one in requests if one.is_open and one.purpose in ("get", "subscription")}

    def _current(self) -> CatalogueIndex:
        agent = self._agent
        if not self._index or self._sheets is not agent.bulletin.sheets:
            entries = [one for one in agent.catalogue.starting_with("") if not agent.resolver.is_barred(one)]
            self._index, self._sheets = CatalogueIndex(entries), agent.bulletin.sheets
        return self._index

    def _note_change(self, *_: object) -> None:
        self._changes += 1

    def _forget(self) -> None:
        self._index = None
        self._nearby.forget()


def _share_present(arrived: list[Delivery]) -> float:
    """The owner may have deleted them since."""
    sample = arrived[:: -(-len(arrived) // LOOKED_FOR)] if arrived else []
    return sum(os.path.isfile(one.path) for one in sample) / (len(sample) or 1)  # noqa: PTH113 (it never raises)


def _if_unchanged(delivery: Delivery) -> str | None:
    """Its name, if the file is still there at its size."""
    with suppress(OSError):
        if Path(delivery.path).stat().st_size == delivery.manifest.size_bytes:
            return delivery.manifest.name
    return None
