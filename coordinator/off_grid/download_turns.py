"""Whose turn it is to download a segment for a request in transit, so that two devices do not both pay."""

from collections import defaultdict
from itertools import takewhile
from typing import NamedTuple

from machine.clock import Clock
from protocol.identity import DeviceId
from protocol.listings.page import PageKey
from protocol.messages.off_grid import DownloadOffer, DownloadTurns
from protocol.units import DAY_S, HOUR_S

LONGEST_S = 7 * DAY_S
SHARED_S = 6 * HOUR_S
"""A copy that has just been paid for may well reach its subscriber, and others too, without a second one."""
MAX_TURNS = 20_000
"""For each device. Its oldest give way."""
_ANYONE = ""

_Key = tuple[PageKey, DeviceId]


class _Turn(NamedTuple):
    payer: DeviceId
    began_s: float
    until_s: float


class Turns:
    """They are kept in memory only, so a restart may cost a second download."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._turns: dict[_Key, _Turn] = {}
        self._keys_by_payer = defaultdict[DeviceId, dict[_Key, None]](dict)
        self._refused_s = defaultdict[DeviceId, dict[tuple[_Key, bool], float]](dict)
        """By device, when each of its offers was first turned down."""

    def answer(self, payer: DeviceId, offer: DownloadOffer) -> DownloadTurns:
        now_s, waits_s = self._clock.now(), []
        for segment in offer.segments:
            own, shared = (segment, offer.subscriber), (segment, _ANYONE)
            held_s = self._held_until_s(own, payer, SHARED_S if offer.is_last_resort else LONGEST_S)
            wait_s = max(held_s, self._held_until_s(shared, payer, SHARED_S), now_s) - now_s
            waits_s.append(
                self._at_most(payer, (own, offer.is_last_resort), 0.0 if offer.is_free else wait_s)
            )
            for key in () if waits_s[-1] else (own, shared):
                self._give(key, payer, now_s + offer.hold_s)
        self._forget_ended(payer)
        return DownloadTurns(offer.ref, waits_s)

    def _at_most(self, payer: DeviceId, key: tuple[_Key, bool], wait_s: float) -> float:
        """However others take turns anew, a device waits no longer than one turn could last."""
        now_s, refused_s = self._clock.now(), self._refused_s[payer]
        end_s = refused_s.setdefault(key, now_s) + (SHARED_S if key[1] else LONGEST_S)
        if not (wait_s := max(0.0, min(wait_s, end_s - now_s))):
            del refused_s[key]
        return wait_s

    def _forget_ended(self, payer: DeviceId) -> None:
        now_s, keys, refused_s = self._clock.now(), self._keys_by_payer[payer], self._refused_s[payer]
        for key in list(takewhile(lambda key: self._turns[key].until_s <= now_s, keys)):
            del keys[key], self._turns[key]
        while refused_s and (
            len(refused_s) > MAX_TURNS or next(iter(refused_s.values())) < now_s - 2 * LONGEST_S
        ):
            del refused_s[next(iter(refused_s))]

    def _held_until_s(self, key: _Key, but: DeviceId, longest_s: float) -> float:
        turn = self._turns.get(key)
        return min(turn.until_s, turn.began_s + longest_s) if turn and turn.payer != but else -float("inf")

    def _give(self, key: _Key, payer: DeviceId, until_s: float) -> None:
        """A turn that goes on keeps its beginning, so that no device can hold a segment back for good."""
        now_s, keys = self._clock.now(), self._keys_by_payer[payer]
        if before := self._turns.get(key):
            del self._keys_by_payer[before.payer][key]
        goes_on = before and before.payer == payer and before.until_s > now_s
        self._turns[key], keys[key] = (
            _Turn(payer, before.began_s if before and goes_on else now_s, until_s),
            None,
        )
        if len(keys) > MAX_TURNS:
            del keys[oldest := next(iter(keys))], self._turns[oldest]
