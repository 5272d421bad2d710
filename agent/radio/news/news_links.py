"""Raising a link to a peer whose beacon shows that there is news for either side."""

import math
from dataclasses import dataclass
from enum import Enum, auto

from agent.off_grid import OffGrid
from agent.radio.beacons.sightings import Sighting, Sightings
from agent.radio.links.dialer import Dialer
from agent.radio.news.own_news import OwnNews
from machine.clock import Clock
from machine.tasks import Tasks, backoff_s
from protocol.beacon import NewsTag
from protocol.errors import Unreachable
from protocol.identity import DeviceId
from protocol.units import DAY_S, HOUR_S, MINUTE_S

REST_S = 30.0
"""After a link, for the peer's beacon to show what it has learned."""
BURST = 6
EVERY_S = 15 * MINUTE_S
"""News that keeps coming gets a burst of hotspots with each peer, and then one this often."""
SELDOM_S = 6 * HOUR_S
SELDOM_WITH_ANY_S = 2 * HOUR_S
MAX_PEERS = 1000


class _Reason(Enum):
    NEWS = auto()
    """The beacons differ."""
    DOUBT = auto()
    """They agree, but this device has heard more since the last link: reports, or news of the same hash."""


@dataclass
class _Links:
    """What this device remembers of its links with one peer."""

    last_s: float = -math.inf
    is_up: bool = False
    is_dialling: bool = False
    before: tuple[int, NewsTag | None] | None = None
    """This device's gist and the peer's tag, as the last one began."""
    gist: int | None = None
    letters_hash: int = 0
    """This device's, as the last one ended."""
    fruitless: int = 0
    """How many in a row taught this device nothing, and left the beacons differing."""
    failures: int = 0
    redial_s: float = -math.inf
    next_hotspot_s: float = -math.inf


@dataclass(eq=False)
class NewsLinks:
    """Either side may begin, since one with an old key or roster cannot hear the other.

    It only raises the link. The device without an uplink greets every peer that it is connected to.
    """

    _clock: Clock
    _tasks: Tasks
    _off_grid: OffGrid
    _own: OwnNews
    _sightings: Sightings
    _dialer: Dialer

    def __post_init__(self) -> None:
        self._links: dict[DeviceId, _Links] = {}
        self._next_doubt_s = dict.fromkeys((False, True), self._clock.now() + SELDOM_WITH_ANY_S)
        """By whether the peer is off the grid, so that those that are cannot use up the turns of the rest."""
        self._sightings.heard.connect(self._consider)
        self._own.changed.connect(self._follow_own_news)

    @property
    def is_at_rest(self) -> bool:
        """Whether hearing the same beacons again would lead to nothing."""
        return self._own.is_settled and not any(
            map(self._is_either_off_grid, self._sightings.current.values())
        )

    def note_link(self, peer: DeviceId) -> None:
        """News passes over any link, whoever raised it and for whatever."""
        sighting = self._sightings.current.get(peer)
        if not (sighting and self._dialer.is_open(peer) and self._is_either_off_grid(sighting)):
            return
        links, now_s, gist = self._of(peer), self._clock.now(), self._own.gist
        if not links.is_up:
            links.is_up, links.before, links.failures = True, (gist, sighting.beacon.news), 0
            links.fruitless += 1
            links.next_hotspot_s = max(links.next_hotspot_s, now_s - (BURST - 1) * EVERY_S) + EVERY_S
        elif gist != links.gist:
            links.fruitless = 0
        links.last_s, links.gist, links.letters_hash = now_s, gist, self._off_grid.mailbag.hash

    def _follow_own_news(self) -> None:
        for peer in self._sightings.current:
            self.note_link(peer)

    def _consider(self, sighting: Sighting) -> None:
        if not (theirs := sighting.beacon.news) or not self._is_either_off_grid(sighting):
            return
        if theirs.is_off_grid:
            # Its greeting may come over a hotspot, when the coordinator is out of reach.
            self._off_grid.fetcher.refresh(for_peer=True)
        links = self._of(sighting.peer)
        self.note_link(sighting.peer)
        if theirs.hash == self._own.tag.hash:
            links.fruitless = 0
        if self._dialer.is_open(sighting.peer):
            return
        links.is_up = False
        if links.is_dialling or self._clock.now() < links.redial_s or not self._reason(sighting):
            return
        by_hotspot = self._is_worth_a_hotspot(sighting.peer) and self._dialer.may_raise_hotspot(sighting)
        if by_hotspot or self._dialer.addresses(sighting):
            links.is_dialling = True
            self._tasks.spawn(self._dial(sighting, links, by_hotspot=by_hotspot))

    async def _dial(self, sighting: Sighting, links: _Links, *, by_hotspot: bool) -> None:
        peer, is_doubt = sighting.peer, self._reason(sighting) is _Reason.DOUBT
        try:
            took_hotspot = await self._dialer.open(
                peer, may_raise_hotspot=by_hotspot, is_needed=lambda: self._is_worth_a_hotspot(peer)
            )
        except Unreachable:
            links.failures += 1
            links.redial_s = self._clock.now() + backoff_s(links.failures, REST_S, EVERY_S)
        else:
            self.note_link(peer)
            if took_hotspot and is_doubt:
                self._next_doubt_s[sighting.beacon.is_off_grid] = self._clock.now() + SELDOM_WITH_ANY_S
        finally:
            links.is_dialling = False

    def _reason(self, sighting: Sighting) -> _Reason | None:
        own, theirs, links = self._own, sighting.beacon.news, self._of(sighting.peer)
        since_s = self._clock.now() - links.last_s
        if not theirs or not self._is_either_off_grid(sighting) or since_s < REST_S:
            return None
        if theirs.hash != own.tag.hash:
            if links.fruitless and links.before == (own.gist, theirs):
                wait_s = backoff_s(2 * links.fruitless - 1, 5 * MINUTE_S, DAY_S)
            else:
                wait_s = backoff_s(links.fruitless + 1, REST_S, SELDOM_S)
            return _Reason.NEWS if since_s >= wait_s else None
        has_reports = own.is_off_grid and self._off_grid.mailbag.hash != links.letters_hash
        may_collide = own.gist != links.gist and self._is_seldom_due(sighting)
        return _Reason.DOUBT if has_reports or may_collide else None

    def _is_worth_a_hotspot(self, peer: DeviceId) -> bool:
        if not (sighting := self._sightings.current.get(peer)) or not (reason := self._reason(sighting)):
            return False
        if self._own.is_returning and not self._of(peer).is_dialling:
            return False
        if reason is _Reason.DOUBT:
            return self._is_seldom_due(sighting)
        return self._clock.now() >= self._of(peer).next_hotspot_s

    def _is_seldom_due(self, sighting: Sighting) -> bool:
        due_s = max(
            self._of(sighting.peer).last_s + SELDOM_S, self._next_doubt_s[sighting.beacon.is_off_grid]
        )
        return self._clock.now() >= due_s

    def _is_either_off_grid(self, sighting: Sighting) -> bool:
        return self._own.is_off_grid or sighting.beacon.is_off_grid

    def _of(self, peer: DeviceId) -> _Links:
        if peer not in self._links:
            if len(self._links) >= MAX_PEERS:
                self._links = {key: one for key, one in self._links.items() if key in self._sightings.current}
            self._links[peer] = _Links()
        return self._links[peer]
