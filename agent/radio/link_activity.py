"""What is passing between this device and its peers, in either direction."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from machine.clock import Clock, Timer
from protocol.identity import DeviceId

LINGER_S = 1.5
"""The gap between two segments is no pause."""


class LinkActivity:
    """Tracks calls and transfers, so that scans can pause for them and idle connections can close."""

    def __init__(self, clock: Clock, on_change: Callable[[], None]) -> None:
        self.is_transferring = False
        self._clock = clock
        self._on_change = on_change
        self._calls: Counter[DeviceId] = Counter()
        self._ended_s: dict[DeviceId, float] = {}
        self._transfers = 0
        self._linger: Timer | None = None

    @contextmanager
    def call(self, peer: DeviceId) -> Iterator[None]:
        self._calls[peer] += 1
        try:
            yield
        finally:
            self._calls[peer] -= 1
            self._ended_s[peer] = self._clock.now()

    @contextmanager
    def transfer(self, peer: DeviceId) -> Iterator[None]:
        self._transfers += 1
        if self._linger:
            self._linger.cancel()
        self._set(True)
        try:
            with self.call(peer):
                yield
        finally:
            self._transfers -= 1
            if not self._transfers:
                self._linger = self._clock.call_at(self._clock.now() + LINGER_S, lambda: self._set(False))

    def last_s(self, peer: DeviceId) -> float:
        return self._clock.now() if self._calls[peer] else self._ended_s.get(peer, float("-inf"))

    def _set(self, is_transferring: bool) -> None:
        if is_transferring != self.is_transferring:
            self.is_transferring = is_transferring
            self._on_change()
