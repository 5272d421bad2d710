"""What the peers in range could supply.

Each is asked about the whole catalogue, so it does not learn what the owner looks at or searches for.
"""

import hashlib
import math
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from agent.adapters.run import RunningAgent
from agent.peers.ask_around import ask_around
from machine.tasks import Chore, Tasks
from protocol.errors import Unreachable
from protocol.identity import DeviceId
from protocol.listings.page import Page
from protocol.manifest import Digest, Manifest
from protocol.messages.peer import MAX_ASK

MOST_SEGMENTS = 4 * MAX_ASK
"""For one peer: a quarter of what it remembers having been asked, so that real wants keep their place."""
MOST_PEERS = 16
STALE_S = 60.0
REST_S = 3.0
LIMIT_S = 20.0


@dataclass
class _Answer:
    asked_s: float = -math.inf
    has_news: bool = True
    held: set[Digest] = field(default_factory=set)
    pages: dict[Digest, list[Manifest]] = field(default_factory=dict)
    """Those that it has some of, and was asked about in full."""
    unread_pages: set[Digest] = field(default_factory=set)


class Found(NamedTuple):
    """What the peers in range have between them."""

    near_bytes: Counter[str]
    """By file."""
    names: list[str]
    whole: list[str]
    unread_pages: set[Digest]
    """A peer has some of each. There were too many to ask which files."""


class Nearby:
    """Asks only when `refresh` is called, and only over links that are up: no hotspot is raised or held."""

    def __init__(self, running: RunningAgent, tasks: Tasks) -> None:
        self.found = Found(Counter(), [], [], set())
        self.serial = 0
        """It rises when `found` changes."""
        self._running, self._agent = running, running.agent
        self._answers: dict[DeviceId, _Answer] = {}
        self._sheets: list[Digest] | None = None
        self._chore = Chore(tasks, self._survey)
        self._agent.encounters.peer_sighted.connect(self._note_sighting)

    def refresh(self) -> None:
        if self._sheets is not self._agent.bulletin.sheets:
            self._sheets = self._agent.bulletin.sheets
            for answer in self._answers.values():
                answer.has_news = True
        has_left = not self._answers.keys() <= self._agent.encounters.in_range.keys()
        if not self._chore.is_running and (has_left or self._due()):
            self._chore.begin()

    def forget(self) -> None:
        self._answers, self.found, self.serial = {}, Found(Counter(), [], [], set()), self.serial + 1

    def _note_sighting(self, peer: DeviceId) -> None:
        """A peer notifies this device when it gains something that it was asked about."""
        if answer := self._answers.get(peer):
            answer.has_news = True

    def _due(self) -> list[DeviceId]:
        now_s, radios = self._agent.ports.clock.now(), self._running.radios
        if radios and radios.hotspots and radios.hotspots.doing:
            return []
        peers = list(self._agent.encounters.in_range)[:MOST_PEERS]
        answers = {peer: self._answers.get(peer) or _Answer() for peer in peers}
        return [
            peer
            for peer, one in answers.items()
            if now_s - one.asked_s > (REST_S if one.has_news else STALE_S)
        ]

    async def _survey(self) -> None:
        agent = self._agent
        pages, singles = agent.catalogue.sources(MOST_SEGMENTS // 2)
        await ask_around(self._due(), partial(self._ask_peer, pages[: MOST_SEGMENTS // 2], singles), LIMIT_S)
        self._answers = {
            peer: one for peer, one in self._answers.items() if peer in agent.encounters.in_range
        }
        answers, near_bytes, whole = self._answers.values(), Counter[str](), set()
        held = set[Digest]().union(*(one.held for one in answers))
        paged = {digest: files for one in answers for digest, files in one.pages.items()}
        for file in [*singles, *(file for files in paged.values() for file in files)]:
            entry = agent.catalogue.entry(file.name)
            if entry and entry.version == file.version and not held.isdisjoint(file.digests):
                near_bytes[file.name] = sum(one.size_bytes for one in file.segments() if one.digest in held)
                if near_bytes[file.name] == file.size_bytes:
                    whole.add(file.name)
        unread = set[Digest]().union(*(one.unread_pages for one in answers))
        if (found := Found(near_bytes, sorted(near_bytes), sorted(whole), unread)) != self.found:
            self.found, self.serial = found, self.serial + 1

    async def _ask_peer(self, pages: list[Digest], singles: list[Manifest], peer: DeviceId) -> None:
        answer, radios = self._answers.setdefault(peer, _Answer()), self._running.radios
        answer.asked_s, answer.has_news = self._agent.ports.clock.now(), False
        if radios and peer in radios.sightings.current:
            await radios.dialer.try_to_open(peer)
        digests = [digest for file in singles for digest in file.digests]
        offered, read = await self._offered(peer, pages), dict[Digest, list[Manifest]]()
        for page in filter(offered.__contains__, pages):
            if len(digests) < MOST_SEGMENTS:
                read[page] = answer.pages.get(page) or await self._read(peer, page)
                digests += (digest for file in read[page] for digest in file.digests)
        answer.held = await self._offered(peer, digests[: 2 * MOST_SEGMENTS])
        answer.pages, answer.unread_pages = read, offered - read.keys()

    async def _offered(self, peer: DeviceId, digests: list[Digest]) -> set[Digest]:
        offered = set[Digest]()
        for start in range(0, len(digests), MAX_ASK):
            if not self._running.connections.address_of(peer):  # Asking would dial it, by any means.
                raise Unreachable(f"peer {peer} is not connected")
            offered.update(await self._agent.ports.peers.ask(peer, digests[start : start + MAX_ASK]))
        return offered.intersection(digests)

    async def _read(self, peer: DeviceId, digest: Digest) -> list[Manifest]:
        """From the peer even if it is here, since this device has the pages of what its owner asked for."""
        with suppress(Unreachable):
            if hashlib.sha256(data := await self._agent.ports.peers.page(peer, digest)).digest() == digest:
                return Page(data).manifests
        return []
