"""How often devices meet.

Contacts come in bursts, and ten in an hour are one chance. So rates are fitted to the share of
windows, each one patience long, in which a pair met. A pair's history is one integer, a bit per tick.

What a device says it met counts for its own requests, so one that can only scan is served like any other.
For everyone else's, a contact counts as far as the other side bears it out.
"""

import math
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Container, Sequence
from heapq import nlargest, nsmallest
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coordinator.estimates.contact_time import ContactTime
from coordinator.scheduling import Steps, delete_rows
from machine.clock import Clock
from protocol import wire
from protocol.identity import DeviceId
from protocol.units import DAY_S

WINDOW_TICKS = 32
QUARTERS_PER_WINDOW = WINDOW_TICKS // 8
"""A quarter of a patience is one byte of a pair's history."""
MEMORY_S = 28 * DAY_S
LEAST_MEMORY_TICKS = 7 * WINDOW_TICKS
MOST_MEMORY_TICKS = 128 * WINDOW_TICKS
MOST_SAMPLED = 128
"""Rates are means over devices. A sample keeps the fit from growing with the square of the fleet."""
LAG_TICKS = WINDOW_TICKS // 8
"""How far one side's reports may be ahead of the other's."""

# Before anything is seen: the chance that strangers, and friends, meet within one patience.
PRIOR_SHARES = (0.1, 0.6)
PRIOR_WINDOWS = 0.1

Span = tuple[DeviceId, float, float]
"""A peer, and when a contact with it began and ended."""


class Rates(NamedTuple):
    """Meetings per day."""

    seed: float
    relay: float


class ContactRates:
    """Who has met whom and when, from the agents' reports, and the rates that fit that."""

    def __init__(
        self,
        database: sqlite3.Connection,
        clock: Clock,
        patience_s: float,
        is_mute: Callable[[DeviceId], bool] = lambda _: False,
    ) -> None:
        """A mute device reports nothing, so its peers' word stands alone."""
        self._is_mute = is_mute
        self._database = database
        self._clock = clock
        self.patience_s = patience_s
        self.time = ContactTime(patience_s)
        self._tick_s = patience_s / WINDOW_TICKS
        self._memory_ticks = min(max(round(MEMORY_S / self._tick_s), LEAST_MEMORY_TICKS), MOST_MEMORY_TICKS)
        self._said: dict[DeviceId, dict[DeviceId, int]] = defaultdict(dict)
        self._met: dict[DeviceId, dict[DeviceId, int]] = defaultdict(dict)
        """What is borne out. It is the same from both sides."""
        self._first_tick = self.tick(clock.now()) - self._memory_ticks
        self._earliest: dict[DeviceId, int] = {}
        """The two devices whose reports go furthest back, each with its first tick."""
        for observer, contacts in database.execute(
            "SELECT observer, contacts FROM sightings WHERE end_s >= ?", [self._first_tick * self._tick_s]
        ):
            self._mark(observer, wire.decode_any(contacts, list[Span]))

    def record(
        self, observer: DeviceId, contacts: list[Span], *, is_dated: bool = True, saves: bool = True
    ) -> list[DeviceId]:
        """Take them in, inside the caller's transaction. Returns the peers that are new to it."""
        if not contacts:
            return []
        self._slide()
        if saves:
            row = observer, max(map(itemgetter(2), contacts)), wire.encode(contacts), is_dated
            self._database.execute("INSERT INTO sightings VALUES (?, ?, ?, ?)", row)
        return self._mark(observer, contacts)

    def most_met(self, device: DeviceId) -> list[DeviceId]:
        """By the windows in which they met, then by time together."""
        met, forgotten = self._own_view(device), self._forgotten_ticks()
        scores = {
            peer: (_widen(recent).bit_count(), recent.bit_count())
            for peer, ticks in met.items()
            if (recent := ticks >> forgotten)
        }
        return sorted(scores, key=scores.__getitem__, reverse=True)

    def quarters(self) -> int:
        """The length of the history."""
        now = self.tick(self._clock.now())
        return min(now - self._watched_from(), self._memory_ticks - 1) // 8 + 1

    def quarters_of(
        self, device: DeviceId, among: Container[DeviceId], count: int, *, own_word: bool = False
    ) -> tuple[list[DeviceId], NDArray[np.bool_]]:
        """Its peers, and in which of the last so many quarters it met each, oldest first."""
        skip = self.tick(self._clock.now()) + 1 - 8 * count - self._first_tick
        keep, pad, skip = (1 << 8 * count) - 1, max(0, -skip), max(0, skip)
        met = {
            peer: recent.to_bytes(count, "little")
            for peer, ticks in (self._own_view(device) if own_word else self._met.get(device, {})).items()
            if (recent := ticks << pad >> skip & keep) and peer in among
        }
        return list(met), np.frombuffer(b"".join(met.values()), np.uint8).reshape(len(met), count) > 0

    def pairs_by_tick(
        self, devices: Sequence[DeviceId], *, one_sided: bool = False
    ) -> list[list[tuple[int, int]]]:
        """Which of these met in each tick of the history, by their indexes. The last tick is the present.

        With `one_sided`, the contacts that are not borne out instead, each with its observer first.
        """
        now, index = self.tick(self._clock.now()), {device: at for at, device in enumerate(devices)}
        first = max(self._watched_from(), now - self._memory_ticks + 1)
        skip, pairs = first - self._first_tick, [list[tuple[int, int]]() for _ in range(now - first + 1)]
        for at, device in enumerate(devices):
            met = self._met.get(device, {})
            for peer, ticks in (self._said.get(device, {}) if one_sided else met).items():
                if one_sided:
                    recent = (ticks & ~met.get(peer, 0)) >> skip if peer in index else 0
                else:
                    recent = ticks >> skip if index.get(peer, -1) > at else 0
                while recent:
                    pairs[tick := recent.bit_length() - 1].append((at, index[peer]))
                    recent ^= 1 << tick
        return pairs

    def fit(
        self, devices: Sequence[DeviceId], friends: int, among: Sequence[DeviceId] | None = None
    ) -> Rates:
        """The rates at which a device meets any one of the others, and each of its closest `friends`.

        The others are those in `among`, or else `devices` themselves.
        """
        peers = set(devices if among is None else among)
        self._slide()
        now = self.tick(self._clock.now())
        first_end = max(self._watched_from(), now - self._memory_ticks) + WINDOW_TICKS - 1
        windows = max(0, now - first_end + 1)
        skip, keep = first_end - self._first_tick, (1 << windows) - 1
        others = max(1, len(peers) - (not peers.isdisjoint(devices)))
        friends = max(1, min(friends, others))
        sample = set(devices[:: math.ceil(len(devices) / MOST_SAMPLED) or 1])
        unconfirmed = {one for one in sample if self.has_reported(one) and not self.is_borne_out(one)}
        if 2 * len(unconfirmed) < len(sample):
            sample -= unconfirmed
        among_all = among_friends = 0
        for device in sample if windows else ():
            met = self._own_view(device)
            counts = [(_widen(met[peer]) >> skip & keep).bit_count() for peer in met if peer in peers]
            among_all += sum(counts)
            among_friends += sum(nlargest(friends, counts))
        pairs = max(1, len(sample))
        return Rates(
            self._rate(among_all / (pairs * others), windows, PRIOR_SHARES[0]),
            self._rate(among_friends / (pairs * friends), windows, PRIOR_SHARES[1]),
        )

    def together(self, device: DeviceId) -> dict[DeviceId, int]:
        """The ticks in which it met each peer."""
        return {peer: ticks.bit_count() for peer, ticks in self._met.get(device, {}).items()}

    def is_borne_out(self, device: DeviceId) -> bool:
        """Whether anyone has met it, and at least a quarter of those that it says it met."""
        return 4 * len(self._met.get(device, ())) >= max(1, len(self._said.get(device, ())))

    def has_been_met(self, device: DeviceId) -> bool:
        return bool(self._met.get(device))

    def have_met(self, one: DeviceId, other: DeviceId) -> bool:
        return other in self._met.get(one, ())

    def has_reported(self, device: DeviceId) -> bool:
        return bool(self._said.get(device))

    def erase(self, device: DeviceId) -> None:
        """Inside the caller's transaction. It goes from the others' sightings too."""
        execute = self._database.execute
        execute("DELETE FROM sightings WHERE observer = ?", [device])
        for row, encoded in execute(
            "SELECT rowid, contacts FROM sightings WHERE instr(contacts, ?)", [device.encode()]
        ).fetchall():
            others = [span for span in wire.decode_any(encoded, list[Span]) if span[0] != device]
            execute("UPDATE sightings SET contacts = ? WHERE rowid = ?", [wire.encode(others), row])
        self.time.erase(device)
        for table in (self._said, self._met):
            table.pop(device, None)
            for peers in table.values():
                peers.pop(device, None)

    def forget_old(self, keep_s: float = 0.0) -> Steps[None]:
        oldest_s = self._clock.now() - max(keep_s, MEMORY_S, self._memory_ticks * self._tick_s)
        return delete_rows(self._database, "sightings", "end_s < ?", [oldest_s])

    def _rate(self, windows_met: float, windows: int, prior: float) -> float:
        weight = PRIOR_WINDOWS * WINDOW_TICKS
        share = (min(windows_met, windows) + prior * weight) / (windows + weight)
        return -math.log1p(-share) * DAY_S / self.patience_s

    def _own_view(self, device: DeviceId) -> dict[DeviceId, int]:
        view = dict(self._met.get(device, {}))
        for peer, ticks in self._said.get(device, {}).items():
            if (borne_out := view.get(peer, 0)) != ticks:
                view[peer] = ticks | borne_out
        return view

    def _watched_from(self) -> int:
        """Where the history begins. It takes two devices to say that it is long, which thins every rate."""
        now = self.tick(self._clock.now())
        return min(now, max(self._earliest.values(), default=now))

    def _mark(self, observer: DeviceId, contacts: list[Span]) -> list[DeviceId]:
        self.time.add(observer, contacts)
        tick_s, origin, now = self._tick_s, self._first_tick, self.tick(self._clock.now())
        said, met, new_peers, earliest = self._said[observer], self._met[observer], [], now + 1
        for peer, start_s, end_s in contacts:
            first, last = int(start_s // tick_s), int(end_s // tick_s)
            if first < origin or last > now:
                first, last = max(first, origin), min(last, now)
            before = said.get(peer, 0)
            if first > last or (ticks := before | ((2 << (last - first)) - 1) << (first - origin)) == before:
                continue
            said[peer], theirs = ticks, self._said[peer].get(observer, 0)
            if not before:
                new_peers.append(peer)
            if theirs:
                met[peer] = self._met[peer][observer] = _borne_out(ticks, theirs)
            elif self._is_mute(peer):
                met[peer] = self._met[peer][observer] = ticks
            if first < earliest:
                earliest = first
        if earliest <= now and (len(self._earliest) < 2 or earliest < max(self._earliest.values())):
            self._earliest[observer] = min(earliest, self._earliest.get(observer, earliest))
            self._earliest = dict(nsmallest(2, self._earliest.items(), key=itemgetter(1)))
        return new_peers

    def _slide(self) -> None:
        """Drop forgotten ticks, once there are enough of them to be worth a pass over every pair."""
        forgotten = self._forgotten_ticks()
        if forgotten > self._memory_ticks // 2:
            self._first_tick += forgotten
            for table in (self._said, self._met):
                for device, met in table.items():
                    table[device] = {
                        peer: kept for peer, ticks in met.items() if (kept := ticks >> forgotten)
                    }

    def _forgotten_ticks(self) -> int:
        return self.tick(self._clock.now()) - self._memory_ticks - self._first_tick

    def tick(self, at_s: float) -> int:
        return int(at_s // self._tick_s)


def _borne_out(one: int, other: int) -> int:
    """The ticks to believe, of two sides' accounts. Only their lengths are compared, so no clock matters."""
    less, more = (one, other) if one.bit_count() <= other.bit_count() else (other, one)
    return less | more if less and more.bit_count() <= 2 * less.bit_count() + LAG_TICKS else less


def _widen(ticks: int) -> int:
    """Set the bit of each tick that ends a window, of 32 ticks, with a contact in it."""
    ticks |= ticks << 1
    ticks |= ticks << 2
    ticks |= ticks << 4
    ticks |= ticks << 8
    return ticks | ticks << 16
