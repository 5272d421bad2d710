"""From a beacon to a connection: by the shared network, the ad-hoc cell or a hotspot, in that order."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from agent.radio.beacons.own_beacon import OwnBeacon
from agent.radio.beacons.scan_cycle import ScanCycle
from agent.radio.beacons.sightings import Sighting, Sightings
from agent.radio.link_activity import LinkActivity
from agent.radio.links.adhoc import AdhocCell
from agent.radio.links.hotspots import Hotspots
from agent.radio.ports import RadioPorts
from machine.clock import Clock, Timer
from machine.tasks import Tasks, wait_for
from protocol.address import Address
from protocol.direct_link import link_local
from protocol.errors import Unreachable
from protocol.identity import DeviceId

IDLE_S = 12.0
"""Long enough to hear the beacon that a transfer has changed, and to ask again while the link is still up."""
REDIAL_S = 30.0
DOUBTED_AFTER = 3
"""So many dials in a row have failed: the network isolates its clients, or the peers are on others."""
HEAD_START_S = 0.5
"""For how long a dial over such a network holds up the call for a hotspot."""


@dataclass(eq=False)
class Dialer:
    """Opens a connection to a peer that is heard, and closes it once it is idle."""

    _clock: Clock
    _tasks: Tasks
    _ports: RadioPorts
    _sightings: Sightings
    _own_beacon: OwnBeacon
    _scan_cycle: ScanCycle
    _activity: LinkActivity
    _cell: AdhocCell | None
    _hotspots: Hotspots | None

    def __post_init__(self) -> None:
        self._lan = self._ports.lan
        self._connections = self._ports.connections
        self._timers: dict[DeviceId, Timer] = {}
        self._next_offer_s: dict[DeviceId, float] = {}
        self._failed_dials = 0
        self._sightings.heard.connect(self._consider_offering)

    def is_open(self, peer: DeviceId) -> bool:
        return self._connections.address_of(peer) is not None

    async def open(
        self,
        peer: DeviceId,
        *,
        may_raise_hotspot: bool,
        is_needed: Callable[[], bool] | None = None,
        wanted: int = 0,
    ) -> bool:
        """Says whether it took a hotspot. Raises `Unreachable`, which says what was tried.

        A call for a hotspot goes on while `is_needed`: by default, while this device wants something.
        With a `want_filter`, the peer may answer the call with `Declined`.
        """
        if self.is_open(peer):
            return False
        if not (sighting := self._sightings.current.get(peer)):
            raise Unreachable(f"peer {peer} is out of range")
        causes: list[str] = []
        if may_raise_hotspot and self._failed_dials >= DOUBTED_AFTER and self.may_raise_hotspot(sighting):
            await self._give_head_start(sighting)
            if self.is_open(peer):
                return False
        elif await self._dial(sighting, causes):
            return False
        if self._hotspots and may_raise_hotspot and self.may_raise_hotspot(sighting):
            await self._hotspots.connect(peer, is_needed or self._own_beacon.wants, wanted)
            return True
        causes = causes or ["no network in common"]
        raise Unreachable(", and ".join(filter(None, [*causes, self._direct_obstacle(sighting)])))

    async def try_to_open(self, peer: DeviceId) -> None:
        """Over the networks that are up already. Failing is no error."""
        with suppress(Unreachable):
            await self.open(peer, may_raise_hotspot=False)

    def may_raise_hotspot(self, sighting: Sighting) -> bool:
        return bool(self._hotspots) and not self._direct_obstacle(sighting)

    async def call(self, peer: DeviceId, address: Address) -> None:
        """Open a connection that closes once it is idle."""
        with self._activity.call(peer):
            await self._connections.call(peer, address)
        self._close_if_idle(peer)

    def stop(self) -> None:
        for timer in self._timers.values():
            timer.cancel()

    def addresses(self, sighting: Sighting) -> list[Address]:
        """On the networks that are up."""
        hosts = []
        if sighting.host and self._lan.leads_to(sighting.host):
            hosts.append(sighting.host)
        if self._cell and self._cell.interface and sighting.beacon.in_cell:
            hosts.append(f"{link_local(sighting.peer)}%{self._cell.interface}")
        return [Address(host, sighting.beacon.port) for host in hosts]

    async def _dial(self, sighting: Sighting, causes: list[str]) -> bool:
        """Says whether one of its addresses answered, and adds to `causes` for each that did not."""
        for address in self.addresses(sighting):
            try:
                await self.call(sighting.peer, address)
            except Unreachable as error:
                causes.append(str(error))
                self._failed_dials += 1
            else:
                self._failed_dials = 0
                return True
        return False

    async def _give_head_start(self, sighting: Sighting) -> None:
        """The dial goes on afterwards, so that a network that works but is slow is trusted again."""
        ended = asyncio.Event()

        async def dial() -> None:
            await self._dial(sighting, [])
            ended.set()

        self._tasks.spawn(dial())
        await wait_for(ended, self._clock, HEAD_START_S)

    def _direct_obstacle(self, sighting: Sighting) -> str | None:
        if self._cell and not self._cell.interface:
            return "this device is not in the ad-hoc cell"
        if self._cell:
            return None if sighting.beacon.in_cell else "it is not in the ad-hoc cell"
        if not self._hotspots:
            return "--direct is off here"
        if not self._scan_cycle.is_advertising:
            return "this device cannot advertise, so it cannot call for a hotspot"
        return self._hotspots.obstacle(sighting)

    def _close_if_idle(self, peer: DeviceId) -> None:
        if timer := self._timers.pop(peer, None):
            timer.cancel()
        now_s = self._clock.now()
        close_s = (now_s if self._should_offer(peer) else self._activity.last_s(peer)) + IDLE_S
        if now_s < close_s:
            self._timers[peer] = self._clock.call_at(close_s, partial(self._close_if_idle, peer))
        else:
            self._connections.hang_up(peer)

    def _should_offer(self, peer: DeviceId) -> bool:
        """Nobody hears a device that cannot advertise, so it dials the peers that want something."""
        sighting = self._sightings.current.get(peer)
        is_wanting = sighting is not None and sighting.beacon.wants
        return is_wanting and not self._scan_cycle.is_advertising and self._own_beacon.holds()

    def _consider_offering(self, sighting: Sighting) -> None:
        peer, now_s = sighting.peer, self._clock.now()
        is_due = now_s >= self._next_offer_s.get(peer, now_s)
        if is_due and self._should_offer(peer) and not self.is_open(peer):
            self._next_offer_s[peer] = now_s + REDIAL_S
            self._tasks.spawn(self.try_to_open(peer))
