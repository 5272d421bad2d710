"""How long each device's contacts last, which bounds what it can pick up and what it can be handed."""

import math
from typing import NamedTuple

from protocol.identity import DeviceId

MEMORY_PATIENCES = 4
LEAST_CONTACTS = 8
"""Fewer say nothing of how long the next will last."""


class _Sums(NamedTuple):
    """Both fade with age, and are as of `at_s`."""

    contacts: float
    lasted_s: float
    at_s: float


class ContactTime:
    """The time that each device has lately spent in contacts. Its own word counts only for itself."""

    def __init__(self, patience_s: float) -> None:
        self._memory_s = MEMORY_PATIENCES * patience_s
        self._sums: dict[DeviceId, _Sums] = {}

    def add(self, device: DeviceId, start_s: float, end_s: float) -> None:
        """In any order. A first sighting is reported at once, and has no length yet."""
        if end_s > start_s:
            contacts, lasted_s, at_s = self._faded(device, end_s)
            weight = math.exp((end_s - at_s) / self._memory_s)
            self._sums[device] = _Sums(contacts + weight, lasted_s + weight * (end_s - start_s), at_s)

    def lately_s(self, device: DeviceId, now_s: float) -> float:
        """In all, over about the last four patiences."""
        return self._faded(device, now_s).lasted_s

    def most_s(self, device: DeviceId, now_s: float) -> float:
        """More than it will spend in the next patience. Infinite while too little is known."""
        sums = self._faded(device, now_s)
        return sums.lasted_s if sums.contacts >= LEAST_CONTACTS else math.inf

    def erase(self, device: DeviceId) -> None:
        self._sums.pop(device, None)

    def _faded(self, device: DeviceId, now_s: float) -> _Sums:
        contacts, lasted_s, at_s = self._sums.get(device) or _Sums(0.0, 0.0, now_s)
        weight = math.exp(min(0.0, at_s - now_s) / self._memory_s)
        return _Sums(weight * contacts, weight * lasted_s, max(at_s, now_s))
