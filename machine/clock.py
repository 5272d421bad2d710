"""The clock port, and the real clock."""

import asyncio
import sys
import time
from collections.abc import Callable
from typing import Protocol

_LONGEST_NAP_S = 60.0


class Timer(Protocol):
    """A callback that is due later, and can be cancelled."""

    def cancel(self) -> None: ...


class Clock(Protocol):
    """The time and timers, real or virtual."""

    def now(self) -> float:
        """Seconds on a scale that outlasts a restart, and never steps while the process runs."""

    def call_at(self, when_s: float, callback: Callable[[], object], /) -> Timer:
        """Call back once `now()` has reached `when_s`, and never before this call returns."""


def _elapsed_s() -> float:
    # Patience runs while a laptop sleeps, and `time.monotonic` stands still then on Linux and macOS.
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    elif sys.platform == "darwin":  # noqa: RET505 (type checkers only follow a full platform chain)
        return time.clock_gettime(time.CLOCK_MONOTONIC)
    else:
        return time.monotonic()


class SystemClock:
    """The wall clock as read at start, carried forward by elapsed time."""

    def __init__(self) -> None:
        self._offset_s = time.time() - _elapsed_s()

    def now(self) -> float:
        return self._offset_s + _elapsed_s()

    def call_at(self, when_s: float, callback: Callable[[], object], /) -> Timer:
        return _Alarm(self, when_s, callback)


class _Alarm:
    """Waits in naps, because the event loop's own timers do not count time asleep."""

    def __init__(self, clock: Clock, when_s: float, callback: Callable[[], object]) -> None:
        self._clock = clock
        self._when_s = when_s
        self._callback = callback
        self._nap()

    def _nap(self) -> None:
        delay_s = min(self._when_s - self._clock.now(), _LONGEST_NAP_S)
        self._handle = asyncio.get_running_loop().call_later(delay_s, self._wake)

    def _wake(self) -> None:
        if self._clock.now() >= self._when_s:
            self._callback()
        else:
            self._nap()

    def cancel(self) -> None:
        self._handle.cancel()
