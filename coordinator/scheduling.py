"""When the coordinator's work runs: long work in short steps, and timers that outlast a full disk.

A virtual clock stands still while code runs, so there long work ends in one go.
"""

import logging
import math
from collections.abc import Callable, Generator
from concurrent.futures import Future
from functools import partial
from typing import TypeVar

from machine.clock import Clock, Timer
from protocol.errors import DiskFault
from protocol.units import MINUTE_S

SLICE_S = 0.004
BREATHER_S = 0.001
DEFERENCE = 10
"""A step that had to wait for other work is followed by a pause so many times as long."""
LONGEST_BREATHER_S = 0.1

T = TypeVar("T")
Job = Callable[[], None]
Steps = Generator[Job | None, None, T]
"""Yields None where it may be paused, and a job that cannot be paused and touches nothing shared."""
Offload = Callable[[Job, Callable[[], None]], None]
"""Runs a job, perhaps on another thread, and then calls back on this one."""


def inline(job: Job, then: Callable[[], None]) -> None:
    job()
    then()


def aside(work: Callable[[], T]) -> Steps[T]:
    result: Future[T] = Future()

    def job() -> None:
        try:
            result.set_result(work())
        except Exception as error:
            result.set_exception(error)

    yield job
    return result.result()


class Stepper:
    """Runs one piece of long work at a time, pausing so that the coordinator keeps answering."""

    def __init__(self, clock: Clock, offload: Offload) -> None:
        self._clock = clock
        self._offload = offload
        self._steps: Steps[None] | None = None

    @property
    def is_busy(self) -> bool:
        return self._steps is not None

    def start(self, steps: Steps[None]) -> None:
        assert not self.is_busy
        self._steps = steps
        self._go_on(steps)

    def finish(self, steps: Steps[None]) -> None:
        """Without a pause."""
        for job in filter(None, steps):
            job()

    def abandon(self) -> None:
        if self._steps:
            self._steps.close()
            self._steps = None

    def _go_on(self, steps: Steps[None], due_s: float = math.inf) -> None:
        if steps is not self._steps:
            return
        breather_s = min(
            max(BREATHER_S, DEFERENCE * (self._clock.now() - due_s - BREATHER_S)), LONGEST_BREATHER_S
        )
        self._steps, pause_s = None, self._clock.now() + SLICE_S
        for job in steps:
            if job or self._clock.now() > pause_s:
                self._steps = steps
                if job:
                    self._offload(job, partial(self._go_on, steps))
                else:
                    due_s = self._clock.now() + breather_s
                    self._clock.call_at(due_s, partial(self._go_on, steps, due_s))
                return


log = logging.getLogger(__name__)

RETRY_S = MINUTE_S


class _Attempts:
    """One timer for all of them, so that what its owner has cancelled is not tried again."""

    upcoming: Timer | None = None

    def cancel(self) -> None:
        if self.upcoming:
            self.upcoming.cancel()
            self.upcoming = None


class RetryingClock:
    """The coordinator's clock. A timer that finds the disk full is tried again later."""

    def __init__(self, clock: Clock) -> None:
        self.now = clock.now
        self.is_stopped = False
        self._clock = clock

    def call_at(self, when_s: float, callback: Callable[[], object], /) -> Timer:
        self._plan(attempts := _Attempts(), when_s, callback)
        return attempts

    def _plan(self, attempts: _Attempts, when_s: float, callback: Callable[[], object]) -> None:
        attempts.upcoming = self._clock.call_at(when_s, partial(self._attempt, attempts, callback))

    def _attempt(self, attempts: _Attempts, callback: Callable[[], object]) -> None:
        attempts.upcoming = None
        try:
            if not self.is_stopped:
                callback()
        except DiskFault as fault:
            log.warning("%s", fault)
            self._plan(attempts, self.now() + RETRY_S, callback)
