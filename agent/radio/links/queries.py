"""Answering a query: a call for a hotspot that says what is wanted, and so can be declined."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain

from agent.agent import Agent
from agent.radio.beacons.own_beacon import OwnBeacon
from agent.radio.beacons.sightings import Sighting
from machine.clock import Clock, Timer
from protocol.beacon import Step, may_want, query_hash
from protocol.errors import Unreachable
from protocol.identity import DeviceId

DECLINE_S = 6.0
"""The caller scans without a pause, so this is long enough even where adverts are 1.28 s apart."""
MAX_CHECKED = 5000
"""Among more segments than this, some would pass the filter by chance."""


class Declined(Unreachable):
    """The peer's beacon says that, at this inventory version, it has none of what was asked for."""

    def __init__(self, peer: DeviceId, inventory_version: int) -> None:
        super().__init__(f"peer {peer} has none of it")
        self.inventory_version = inventory_version


def may_offer(agent: Agent, peer: DeviceId, wanted: int) -> bool:
    """Whether the agent would serve that peer a segment or page that passes its filter."""
    held, reachable, pages = agent.store.held, agent.access_point.segments, agent.pages.index.pages
    if not agent.serving.admits(peer):
        return False
    if len(held) + len(reachable) + len(pages) > MAX_CHECKED:
        return True
    segments = [digest for digest in chain(held, reachable) if may_want(wanted, digest)]
    listings = [page.digest for page in pages.values() if may_want(wanted, page.digest)]
    return any(agent.serving.offer(peer, digests) for digests in (segments, listings) if digests)


@dataclass(eq=False)
class Queries:
    """Has the beacon decline the queries that this device has nothing for, one at a time."""

    _clock: Clock
    _own_beacon: OwnBeacon
    _may_offer: Callable[[DeviceId, int], bool]

    def __post_init__(self) -> None:
        self._caller: DeviceId | None = None
        self._timer: Timer | None = None
        self._declined: dict[DeviceId, bytes] = {}
        """Each peer's last query. One is declined once only, so that a recording cannot hold the beacon."""

    def declines(self, sighting: Sighting, own_number: int) -> bool:
        """Takes every sighting, and says whether it is a query that is not worth a hotspot."""
        peer, beacon = sighting.peer, sighting.beacon
        if peer == self._caller and sighting.record != self._declined[peer]:
            self.stop()
        if not beacon.wanted or beacon.partner != own_number or self._may_offer(peer, beacon.wanted):
            return False
        is_free = not self._caller and self._own_beacon.state.step is not Step.HOSTING
        if is_free and self._declined.get(peer) != sighting.record:
            self._caller, self._declined[peer] = peer, sighting.record
            self._timer = self._clock.call_at(self._clock.now() + DECLINE_S, self.stop)
            self._own_beacon.set(declines=query_hash(beacon.number, beacon.wanted))
        return True

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._caller = self._timer = None
        self._own_beacon.set(declines=None)
