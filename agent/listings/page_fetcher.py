"""Getting pages: from a peer if one has them, since the coordinator's link may be metered."""

import asyncio
import hashlib
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from agent.listings.pages import Pages
from agent.peers.ask_around import ask_around
from agent.ports import Ports
from agent.storage.seed import Seed
from agent.uplink.control_link import ControlLink
from machine.tasks import Chore, Tasks
from protocol.errors import JobFailed, Unreachable
from protocol.identity import DeviceId
from protocol.listings.page import Page
from protocol.manifest import Digest
from protocol.messages.from_agent import PageRequest
from protocol.messages.from_coordinator import PageData
from protocol.messages.peer import MAX_ASK
from protocol.units import HOUR_S

ANSWER_S = 3.0
"""Someone may be waiting at a prompt, and the coordinator has the page too."""
PER_PAGE_S = 0.5
SEEK_S = 6 * HOUR_S
"""Peers may hold a page's segments without it. After so long, it is paid for at the next contact."""


@dataclass(eq=False)
class PageFetcher:
    """A request needs its pages now. A seed order's wait for a peer, as its segments do."""

    _ports: Ports
    _tasks: Tasks
    _control: ControlLink
    _pages: Pages
    _seed: Seed
    _in_range: Callable[[], Collection[DeviceId]]
    _is_needed: Callable[[Page], bool]

    def __post_init__(self) -> None:
        self._asking: dict[DeviceId | None, Chore] = {}
        """At most one for each member of the fleet, and under None the coordinator's."""
        self._sought_s: dict[Digest, float] = {}
        """When a peer was first asked for each awaited page."""
        self._sought: dict[str, dict[Digest, None]] = {}
        """By purpose, those that are needed while the coordinator may be out of reach."""

    @property
    def awaited(self) -> list[Digest]:
        return [
            *self._seed.awaited_pages,
            *(page for purpose in self._sought for page in self.lacking(purpose)),
        ]

    def seek(self, purpose: str, digests: Iterable[Digest]) -> None:
        """Ask each peer for these, and keep them. They replace those that were sought for that purpose."""
        before, sought = self._sought.pop(purpose, {}), dict.fromkeys(digests)
        if sought:
            self._sought[purpose] = sought
        if not sought.keys() <= before.keys():
            self.ask_all()

    def lacking(self, purpose: str) -> list[Digest]:
        return [digest for digest in self._sought.get(purpose, ()) if not self._pages.get(digest)]

    def _keeps(self, page: Page) -> bool:
        return any(page.digest in sought for sought in self._sought.values()) or self._is_needed(page)

    async def fetch(self, digests: Collection[Digest]) -> list[Page]:
        """Raises `Unreachable` unless all can be had."""
        self._pages.trim(lambda page: page.digest in digests or self._keeps(page))
        found = {digest: page for digest in digests if (page := self._pages.get(digest))}
        try:
            if lacking := [digest for digest in digests if digest not in found]:
                holders = await self._holders(lacking[0], found)
                with suppress(TimeoutError):
                    async with asyncio.timeout(ANSWER_S + PER_PAGE_S * len(lacking)):
                        for peer in holders:
                            with suppress(JobFailed):
                                await self._take_from(peer, lacking, found)
                await self._take_from(None, lacking, found)
        finally:
            self._pages.add(found.values())
        if len(found) < len(digests):
            raise Unreachable("the catalogue has just changed; try again")
        return [found[digest] for digest in digests]

    def sighted(self, peer: DeviceId) -> None:
        if self._seed.awaited_pages or (self._sought and self.awaited):
            now_s, sought_s = self._ports.clock.now(), self._sought_s
            self._sought_s = {page: sought_s.get(page, now_s) for page in self._seed.awaited_pages}
            self._seed.hurry_pages(page for page, at_s in self._sought_s.items() if at_s < now_s - SEEK_S)
            self._ask(peer)
            self._ask_coordinator()

    def ask_all(self) -> None:
        """The seed orders, the uplink or the connection have changed."""
        if self.awaited:
            for peer in self._in_range():
                self._ask(peer)
            self._ask_coordinator()

    def _ask_coordinator(self) -> None:
        if self._control.is_online and self._seed.urgent_pages:
            self._ask(None)

    def _ask(self, holder: DeviceId | None) -> None:
        if holder not in self._asking:
            self._asking[holder] = Chore(self._tasks, partial(self._fetch_awaited, holder))
        self._asking[holder].begin()

    async def _fetch_awaited(self, holder: DeviceId | None) -> None:
        found: dict[Digest, Page] = {}
        with suppress(JobFailed):
            await self._take_from(holder, await self._offered(holder), found)
        self._pages.add(found.values())
        self._pages.trim(self._keeps)

    async def _offered(self, holder: DeviceId | None) -> list[Digest]:
        awaited, peers = self.awaited[:MAX_ASK], self._ports.peers
        if holder is None or not awaited:
            return self._seed.urgent_pages
        if holder not in self._in_range() or peers.has_none(holder, awaited):
            return []
        offers = await peers.ask(holder, awaited)
        return [digest for digest in awaited if digest in offers]

    async def _holders(self, digest: Digest, found: dict[Digest, Page]) -> list[DeviceId]:
        """The peers that have a first page."""
        holders = list[DeviceId]()

        async def ask(peer: DeviceId) -> None:
            if page := await self._page(peer, digest):
                found[digest] = page
                holders.append(peer)

        await ask_around(self._in_range(), ask, ANSWER_S)
        return holders

    async def _take_from(
        self, holder: DeviceId | None, digests: Iterable[Digest], found: dict[Digest, Page]
    ) -> None:
        for digest in digests:
            if page := found.get(digest) or self._pages.get(digest) or await self._page(holder, digest):
                found[digest] = page

    async def _page(self, holder: DeviceId | None, digest: Digest) -> Page | None:
        if holder is None:
            data = (await self._control.ask(partial(PageRequest, digest=digest), PageData)).data
        elif holder in self._in_range():
            data = await self._ports.peers.page(holder, digest)
        else:
            return None
        return Page(data) if hashlib.sha256(data).digest() == digest else None
