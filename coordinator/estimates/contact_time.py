"""How long each device's contacts last, which bounds what it can pick up and what it can be handed."""

import math
from collections.abc import Iterable

from protocol.identity import DeviceId

MEMORY_PATIENCES = 4
LEAST_CONTACTS = 8
"""Fewer say nothing of how long the next will last."""


_Sums = tuple[float, float, float]
"""The contacts and their seconds, which both fade with age, and the time that they are as of."""


class ContactTime:
    """The time that each device has lately spent in contacts. Its own word counts only for itself."""

    def __init__(self, patience_s: float) -> None:
        self._memory_s = MEMORY_PATIENCES * patience_s
        self._sums: dict[DeviceId, _Sums] = {}

    def add(self, device: DeviceId, spans: Iterable[tuple[DeviceId, float, float]]) -> None:
        """In any order. A first sighting is reported at once, and has no length yet."""
        sums, memory_s = self._sums.get(device), self._memory_s
        for _, start_s, end_s in spans:
            if end_s > start_s:
                contacts, lasted_s, at_s = sums or (0.0, 0.0, end_s)
                if end_s >= at_s:
                    fading = math.exp((at_s - end_s) / memory_s)
                    sums = fading * contacts + 1, fading * lasted_s + (end_s - start_s), end_s
                else:
                    weight = math.exp((end_s - at_s) / memory_s)
                    sums = contacts + weight, lasted_s + weight * (end_s - start_s), at_s
        if sums:
            self._sums[device] = sums

    def lately_s(self, device: DeviceId, now_s: float) -> float:
        """In all, over about the last four patiences."""
        return self._faded(device, now_s)[1]

    def most_s(self, device: DeviceId, now_s: float) -> float:
        """More than it will spend in the next patience. Infinite while too little is known."""
        contacts, lasted_s = self._faded(device, now_s)
        return lasted_s if contacts >= LEAST_CONTACTS else math.inf

    def erase(self, device: DeviceId) -> None:
        self._sums.pop(device, None)

    def _faded(self, device: DeviceId, now_s: float) -> tuple[float, float]:
        contacts, lasted_s, at_s = self._sums.get(device) or (0.0, 0.0, now_s)
        weight = math.exp(min(0.0, at_s - now_s) / self._memory_s)
        return weight * contacts, weight * lasted_s
