"""Hotspots on demand: call a peer by beacon, host or join, and leave once nothing is passing."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import reduce
from operator import or_
from random import Random

from msgspec.structs import replace

from agent.radio.beacons.keyring import Keyring
from agent.radio.beacons.own_beacon import OwnBeacon
from agent.radio.beacons.sightings import Sighting, Sightings
from agent.radio.links.queries import DECLINE_S, Declined, Queries
from agent.radio.ports import Connections, RadioFault, Wifi, WifiLink
from agent.radio.settings import SHORTEST_SCAN_S, RadioSettings
from machine.clock import Clock
from machine.signal import Signal
from machine.tasks import Tasks, backoff_s, sleep, wait_for
from protocol import direct_link
from protocol.address import Address
from protocol.beacon import Beacon, Step, query_hash
from protocol.errors import Unreachable
from protocol.identity import DeviceId
from protocol.units import HOUR_S, MINUTE_S, show_duration

log = logging.getLogger(__name__)

ANSWER_S = 4 * MINUTE_S
"""From a call to a connection: the peer's next scan, its hotspot, this device's next scan, and joining."""
MEET_S = 90.0
LONGEST_S = 10 * MINUTE_S
OWNER_TURN_S = MINUTE_S
"""Links in a row last `LONGEST_S` at most. Then the owner's own network gets a turn of this length."""
CHECK_S = 45.0
RECHECK_S = 10.0
"""The least time between two looks at the Wi-Fi adapter: one that works, and one that does not."""
_TICK_S = 0.5
_LOOK_S = 1.0


class Move(Enum):
    """What a device does next towards a hotspot. Both sides work it out from the two beacons."""

    CALL = auto()
    HOST = auto()
    JOIN = auto()


def can_link(own: Beacon, other: Beacon) -> bool:
    return own.can_join and other.can_join and (own.can_host or other.can_host)


def hears_queries(beacon: Beacon) -> bool:
    return beacon.news is not None


def next_move(own: Beacon, other: Beacon, *, is_wanted: bool, is_new_offer: bool) -> Move | None:
    """The one who is called hosts, so that a crowd shares one seed's hotspot; if it cannot, the caller does.

    `is_new_offer` says that the other's call or invitation has not been taken up before.
    """
    if not can_link(own, other):
        return None
    is_named = is_new_offer and other.step is not Step.IDLE and other.partner == own.number
    if other.step is Step.HOSTING:
        return Move.JOIN if is_wanted or is_named else None
    # Among callers the lower number gives way, so that no ring of them ends up all hosting.
    if is_named and own.can_host and (own.step is Step.IDLE or own.number < other.number):
        return Move.HOST
    if is_wanted:
        return Move.CALL if other.can_host else Move.HOST
    return None


@dataclass(eq=False)
class _Call:
    """One part's wish for a link to a peer."""

    wanted: int
    called_s: float = 0.0
    """For how long the beacon has named that peer."""
    declined: Declined | None = None
    news: asyncio.Event = field(default_factory=asyncio.Event)


@dataclass
class _Backoff:
    failures: int
    until_s: float
    answer_at_s: float
    """When the peer's calls are answered again: before it, having backed off alike, makes the next."""


@dataclass(eq=False)
class Hotspots:
    """Agrees on a hotspot with a peer through their beacons, and hosts or joins one at a time."""

    _clock: Clock
    _random: Random
    _settings: RadioSettings
    _wifi: Wifi
    _connections: Connections
    _keyring: Keyring
    _own_beacon: OwnBeacon
    _sightings: Sightings
    _queries: Queries
    _call: Callable[[DeviceId, Address], Awaitable[None]]
    _on_wanted: Callable[[], None]

    def __post_init__(self) -> None:
        self.fault: RadioFault | None = None
        self.doing: str | None = None
        self.taking_wifi: Signal[[bool]] = Signal()
        """A hotspot is about to take the adapter from the owner's network, or has given it back."""
        self._calls: dict[DeviceId, list[_Call]] = {}
        self._answered: dict[DeviceId, tuple[Step, int]] = {}
        self._backoffs: dict[DeviceId, _Backoff] = {}
        self._is_busy = False
        self._left_s = self._due_back_s = self._next_check_s = -math.inf
        self._tasks = Tasks()
        self._sightings.heard.connect(self._consider)
        self._sightings.heard_unlisted.connect(self._consider_unlisted)

    @property
    def is_at_rest(self) -> bool:
        """Whether hearing the same beacons again would lead to nothing."""
        beacons = (sighting.beacon for sighting in self._sightings.current.values())
        is_named = any(one.step and one.partner == self._keyring.number for one in beacons)
        return not (self._is_busy or self._calls or is_named)

    def check_adapter(self) -> None:
        """Keep the beacon true to what the Wi-Fi adapter can do, as it comes and goes."""
        if self._clock.now() >= self._next_check_s:
            self._next_check_s = math.inf
            self._tasks.spawn(self._check_adapter())

    async def stop(self) -> None:
        await self._tasks.stop()
        self._queries.stop()

    def obstacle(self, sighting: Sighting) -> str | None:
        """Why no hotspot can be raised with this peer now."""
        backoff = self._backoffs.get(sighting.peer)
        if not self._own_beacon.state.can_join:
            return self.fault.cause if self.fault else "Wi-Fi is not ready"
        if not sighting.beacon.can_join:
            return "it does not use hotspots"
        if sighting.key is not self._keyring.key and not sighting.beacon.is_off_grid:
            return "it has an old beacon key, and needs to reach the coordinator"
        if not can_link(self._own_beacon.state, sighting.beacon):
            return "neither Wi-Fi adapter can host a hotspot"
        if backoff and (left_s := backoff.until_s - self._clock.now()) > 0:
            return f"the last hotspot failed, next try in {show_duration(left_s)}"
        return None

    async def connect(self, peer: DeviceId, is_needed: Callable[[], bool], wanted: int) -> None:
        """Call for a hotspot, and wait until that peer has a connection. Raises `Unreachable`."""
        call, beacon = _Call(wanted), self._own_beacon
        self._calls.setdefault(peer, []).append(call)
        self._on_wanted()
        try:
            self._call_next()
            while not self._connections.address_of(peer):
                if call.declined:
                    raise call.declined
                if not (sighting := self._sightings.current.get(peer)) or not is_needed():
                    raise Unreachable(f"peer {peer} is out of range, or no longer needed")
                if call.called_s >= ANSWER_S:
                    self._back_off(peer)
                if obstacle := self.obstacle(sighting):
                    raise Unreachable(f"cannot reach peer {peer}: {obstacle}")
                call.news.clear()
                await wait_for(call.news, self._clock, _LOOK_S)
                if beacon.state.step and beacon.state.partner == sighting.beacon.number:
                    call.called_s += _LOOK_S
                    if not self._is_busy and self._is_silent(self._sightings.current.get(peer, sighting)):
                        self._call_next(is_free=True)
        finally:
            self._calls[peer].remove(call)
            if not self._calls[peer]:
                del self._calls[peer]
            if not self._is_busy and beacon.state.partner not in self._wanted_numbers():
                self._call_next(is_free=True)

    async def _check_adapter(self) -> None:
        try:
            modes = await self._wifi.modes()
            if not self._own_beacon.state.can_join:
                self.fault = None
        except Exception as error:
            modes = set()
            self._note_fault(RadioFault.of(error))
        self._own_beacon.set(can_join=bool(modes), can_host="ap" in modes)
        self._next_check_s = self._clock.now() + (CHECK_S if modes else RECHECK_S)

    def _wanted_numbers(self) -> set[int]:
        heard = self._sightings.current
        return {heard[peer].beacon.number for peer in self._calls if peer in heard}

    def _call_next(self, *, is_free: bool = False) -> None:
        """The latest to be wanted goes first: it has just come, and may soon go."""
        if is_free:
            self._own_beacon.take_step(Step.IDLE)
        for peer in reversed(self._calls):
            if (sighting := self._sightings.current.get(peer)) and not self._is_silent(sighting):
                self._consider(sighting)

    def _is_silent(self, sighting: Sighting) -> bool:
        """It has most likely left. If it is heard again, it is called again."""
        return self._clock.now() - sighting.heard_s > self._settings.scan_for_s + SHORTEST_SCAN_S

    def _wanted_from(self, sighting: Sighting) -> int:
        """The filter for a query, or 0 for a plain call.

        Release 0.1.0 cannot hear a device that sends a query, and a revoked device can read an old key's.
        """
        calls = self._calls[sighting.peer]
        if (
            sighting.key is not self._keyring.key
            or not all(call.wanted for call in calls)
            or max(call.called_s for call in calls) > self._settings.scan_every_s + DECLINE_S
            or not all(hears_queries(one.beacon) for one in self._sightings.current.values())
        ):
            return 0
        return reduce(or_, (call.wanted for call in calls))

    def _consider(self, sighting: Sighting) -> None:
        peer, other, number = sighting.peer, sighting.beacon, self._keyring.number
        if number is None:
            return
        is_declined = self._queries.declines(sighting, number)
        if self._is_busy or self._connections.address_of(peer):
            return
        own = replace(self._own_beacon.state, number=number)
        is_wanted = peer in self._calls and not self.obstacle(sighting) and not self._is_refusal(sighting)
        is_new_offer = not is_declined and self._may_answer(sighting)
        move = next_move(own, other, is_wanted=is_wanted, is_new_offer=is_new_offer)
        if move is Move.CALL:
            if own.step is Step.IDLE or own.partner == other.number:  # Its key may have changed.
                self._own_beacon.take_step(
                    Step.CALLING, other.number, sighting.key, self._wanted_from(sighting)
                )
        elif move:
            self._begin(sighting, own, is_host=move is Move.HOST)

    def _is_refusal(self, sighting: Sighting) -> bool:
        """Whether the peer has declined all that is wanted of it. If so, the calls are told."""
        beacon, calls = sighting.beacon, self._calls[sighting.peer]
        if beacon.declines is not None and (wanted := self._wanted_from(sighting)):
            assert self._keyring.number is not None
            for call in calls if beacon.declines == query_hash(self._keyring.number, wanted) else ():
                call.declined = Declined(sighting.peer, beacon.inventory_version)
                call.news.set()
        return all(call.declined for call in calls)

    def _consider_unlisted(self, sighting: Sighting) -> None:
        """It brings the roster. This device cannot dial it without that, but can host."""
        assert self._keyring.number is not None
        own, other = replace(self._own_beacon.state, number=self._keyring.number), sighting.beacon
        is_called = other.step is Step.CALLING and other.partner == own.number
        if is_called and own.can_host and not self._is_busy and self._may_answer(sighting):
            self._begin(sighting, own, is_host=True)

    def _begin(self, sighting: Sighting, own: Beacon, *, is_host: bool) -> None:
        self._answered[sighting.peer] = sighting.beacon.step, sighting.beacon.nonce
        self._is_busy = True
        self._tasks.spawn(self._link(sighting, own, is_host=is_host))

    def _may_answer(self, sighting: Sighting) -> bool:
        """A revoked device can forge calls under an old key, and anyone can replay one."""
        backoff = self._backoffs.get(sighting.peer)
        return (
            (sighting.key is self._keyring.key or sighting.peer in self._calls)
            and self._answered.get(sighting.peer) != (sighting.beacon.step, sighting.beacon.nonce)
            and not (backoff and backoff.answer_at_s > self._clock.now())
        )

    async def _link(self, sighting: Sighting, own: Beacon, *, is_host: bool) -> None:
        peer, other = sighting.peer, sighting.beacon
        if self._clock.now() >= self._left_s + OWNER_TURN_S:
            self._due_back_s = self._clock.now() + LONGEST_S
        self._own_beacon.take_step(Step.HOSTING if is_host else Step.CALLING, other.number, sighting.key)
        if is_host:
            network = direct_link.hotspot(sighting.key.secret, own.number, self._own_beacon.state.nonce)
        else:
            network = direct_link.hotspot(sighting.key.secret, other.number, other.nonce)
        self.doing = f"{'hosting' if is_host else 'joining'} the hotspot {network.ssid}"
        log.info("%s for peer %s", self.doing, peer)
        self.taking_wifi.emit(True)
        try:
            async with self._wifi.linked(network, "ap" if is_host else "infrastructure") as link:
                await self._meet(sighting, link, is_host=is_host)
                for call in self._calls.get(peer, ()):
                    call.news.set()
                self.fault = None
                self._backoffs.pop(peer, None)
                if not is_host:
                    self._own_beacon.take_step(Step.IDLE)
                await self._stay(link, self._due_back_s)
            log.info("left the hotspot %s", network.ssid)
        except Exception as error:
            self._back_off(peer)
            self._note_fault(RadioFault.of(error))
        finally:
            self.doing = None
            self._own_beacon.take_step(Step.IDLE)
        self.taking_wifi.emit(False)
        self._left_s = self._clock.now()
        if self._left_s > self._due_back_s - MEET_S:
            await sleep(self._clock, OWNER_TURN_S)
        self._is_busy = False

    async def _meet(self, sighting: Sighting, link: WifiLink, *, is_host: bool) -> None:
        """The guest dials the host."""
        peer, give_up_s = sighting.peer, self._clock.now() + MEET_S
        address = Address(f"{direct_link.link_local(peer)}%{link.interface}", sighting.beacon.port)
        is_listed = self._keyring.lists(sighting.beacon.number)
        while not self._connections.peers_on(link.interface):
            latest = self._sightings.current.get(peer) if is_listed else sighting
            if not latest or (latest.beacon.step is Step.HOSTING) == is_host or self._clock.now() > give_up_s:
                raise RadioFault(f"peer {peer} did not come to the hotspot", "it will be tried again")
            if not is_host:
                with suppress(Unreachable):
                    await self._call(peer, address)
                    return
            await sleep(self._clock, _TICK_S)

    async def _stay(self, link: WifiLink, until_s: float) -> None:
        dropped = asyncio.ensure_future(link.dropped())
        try:
            while (
                self._connections.peers_on(link.interface)
                and not dropped.done()
                and self._clock.now() < until_s
            ):
                await sleep(self._clock, _TICK_S)
        finally:
            dropped.cancel()

    def _back_off(self, peer: DeviceId) -> None:
        failures = self._backoffs[peer].failures + 1 if peer in self._backoffs else 1
        now_s, wait_s = self._clock.now(), backoff_s(failures, MINUTE_S, HOUR_S)
        self._backoffs[peer] = _Backoff(
            failures, now_s + wait_s * self._random.uniform(0.5, 1.0), now_s + wait_s / 3
        )

    def _note_fault(self, fault: RadioFault) -> None:
        if str(fault) != str(self.fault):
            log.warning("no hotspot: %s", fault)
        self.fault = fault
