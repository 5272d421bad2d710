"""Long work in short steps, so that the coordinator keeps answering while it plans.

A virtual clock stands still while code runs, so there the work ends in one go.
"""

import math
from collections.abc import Callable, Generator
from concurrent.futures import Future
from functools import partial
from typing import TypeVar

from machine.clock import Clock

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
