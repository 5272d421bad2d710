"""From adverts to contacts: resolve them, refuse recordings, and bridge the gaps between scans."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

from msgspec.structs import replace

from agent.ports import ContactListener
from agent.radio.beacons.keyring import Keyring, Resolved
from agent.radio.beacons.own_beacon import ROTATE_S
from agent.radio.settings import RadioSettings
from machine.clock import Clock, Timer
from machine.signal import Signal
from protocol.beacon import Beacon, BeaconKey, is_later
from protocol.identity import DeviceId
from protocol.units import DAY_S

FADE_DB = 6
"""A contact that has begun lasts this far below the floor, so that a peer at the edge does not flicker."""
BELIEVED_S = 2 * ROTATE_S
"""A sender replaces its record well within this time. Whoever still sends it is playing a recording."""
REMEMBERED_S = 7 * DAY_S
"""A sender whose folder came back from a backup counts from lower down, and is heard again after this."""
_NOT_IN_A_QUERY = ("can_host", "inventory_version", "port")


class Sighting(NamedTuple):
    """The last beacon heard from a peer, with its strength and its time."""

    peer: DeviceId
    beacon: Beacon
    key: BeaconKey
    host: str | None
    """The peer's LAN address, kept while a hotspot call takes its place in the beacon."""
    rssi_dbm: int
    heard_s: float
    record: bytes = b""


class _Newest(NamedTuple):
    generation: int
    serial: int
    first_heard_s: float


@dataclass(eq=False)
class Sightings:
    """Knows which peers are in Bluetooth range, and tells its listener as they come, change and go."""

    _clock: Clock
    _keyring: Keyring
    _settings: RadioSettings
    _listener: ContactListener
    _admits: Callable[[DeviceId], bool]

    def __post_init__(self) -> None:
        self.heard: Signal[[Sighting]] = Signal()
        self.arrived: Signal[[]] = Signal()
        """A peer is heard that was not in contact."""
        self.heard_unlisted: Signal[[Sighting]] = Signal()
        """From a device that the roster here does not list yet. It is no contact, and goes by its number."""
        self._current: dict[DeviceId, Sighting] = {}
        self.current = MappingProxyType(self._current)
        """A read-only view of each peer's latest sighting."""
        self._newest: dict[DeviceId, _Newest] = {}
        self._timers: dict[DeviceId, Timer] = {}
        self._held: list[DeviceId] = []

    def hear(self, records: Sequence[bytes], rssi_dbm: int) -> None:
        # BlueZ lists every UUID that an address has ever sent, so all are read before any is acted on.
        found = [resolved for record in records if (resolved := self._keyring.resolve(record))]
        for resolved in found:
            self._note(resolved)
        for resolved in found:
            if self._is_live(resolved) and self._admits(resolved.peer):
                self._sight(resolved, rssi_dbm)
        if not found and rssi_dbm >= self._settings.rssi_floor_dbm:
            for beacon in filter(None, map(self._keyring.open_unlisted, records)):
                name, now_s = f"number {beacon.number}", self._clock.now()
                self.heard_unlisted.emit(Sighting(name, beacon, self._keyring.key, None, rssi_dbm, now_s))

    def hold(self, records: Collection[bytes]) -> bool:
        """Keep up the contacts with the senders of these, unheard. Refused if any of them would be news."""
        held = [peer for peer, sighting in self._current.items() if sighting.record in records]
        self._held = held if len(held) == len(records) else []
        return len(held) == len(records)

    def release(self, heard_s: float) -> None:
        """The peers that were held count as heard at that time."""
        held, self._held = self._held, []
        for peer in held:
            if (sighting := self._current[peer]).heard_s < heard_s:
                self._current[peer] = sighting._replace(heard_s=heard_s)
            if peer not in self._timers:
                self._end_if_silent(peer)

    def stop(self) -> None:
        for peer in list(self._current):
            self._timers[peer].cancel()
            self._end(peer)

    def _note(self, resolved: Resolved) -> None:
        newest, now_s = self._newest.get(resolved.peer), self._clock.now()
        if (
            newest is None
            or resolved.generation > newest.generation
            or (resolved.generation == newest.generation and is_later(resolved.beacon.serial, newest.serial))
            or now_s - newest.first_heard_s > REMEMBERED_S
        ):
            self._newest[resolved.peer] = _Newest(resolved.generation, resolved.beacon.serial, now_s)

    def _is_live(self, resolved: Resolved) -> bool:
        generation, serial, first_heard_s = self._newest[resolved.peer]
        is_newest = (generation, serial) == (resolved.generation, resolved.beacon.serial)
        return is_newest and self._clock.now() - first_heard_s <= BELIEVED_S

    def _sight(self, resolved: Resolved, rssi_dbm: int) -> None:
        peer, beacon = resolved.peer, resolved.beacon
        before = self._current.get(peer)
        if rssi_dbm < self._settings.rssi_floor_dbm - (FADE_DB if before else 0):
            return
        host = before.host if before and (beacon.step or beacon.declines is not None) else beacon.host
        if before and beacon.wanted:
            beacon = replace(beacon, **{name: getattr(before.beacon, name) for name in _NOT_IN_A_QUERY})
        sighting = self._current[peer] = Sighting(
            peer, beacon, resolved.key, host, rssi_dbm, self._clock.now(), resolved.record
        )
        if not before:
            self._end_if_silent(peer)
            self.arrived.emit()
        if not before or before.beacon != beacon:
            self._listener.sighted(peer)
        self.heard.emit(sighting)

    def _end_if_silent(self, peer: DeviceId) -> None:
        end_s = self._current[peer].heard_s + self._settings.contact_gap_s
        if peer in self._held:
            del self._timers[peer]
        elif self._clock.now() < end_s:
            self._timers[peer] = self._clock.call_at(end_s, partial(self._end_if_silent, peer))
        else:
            self._end(peer)

    def _end(self, peer: DeviceId) -> None:
        self._timers.pop(peer, None)
        self._listener.lost(peer, self._clock.now() - self._current.pop(peer).heard_s)
