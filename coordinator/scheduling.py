"""When the coordinator's work runs: long work in short steps, and timers that outlast a full disk.

A virtual clock stands still while code runs, so there long work ends in one go.
"""

import asyncio
import heapq
import logging
import math
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing
from functools import partial
from itertools import islice
from typing import Any, Generic, TypeVar

from machine.clock import Clock, Timer
from machine.database import transaction
from protocol.errors import DiskFault
from protocol.units import MINUTE_S

SLICE_S = 0.004
BREATHER_S = 0.001
DEFERENCE = 10
"""A step that had to wait for other work is followed by a pause so many times as long."""
LONGEST_BREATHER_S = 0.1
BATCH = 500
"""The files, rows or devices that one step takes."""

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


def finish(steps: Steps[T]) -> T:
    """Without a pause."""
    try:
        while True:
            if job := next(steps):
                job()
    except StopIteration as end:
        result: T = end.value
        return result


async def in_turns(steps: Steps[T]) -> T:
    """For a task on a real loop, which gets a turn after each slice."""
    with closing(steps):
        try:
            while True:
                pause_s = time.monotonic() + SLICE_S
                while not (job := next(steps)) and time.monotonic() < pause_s:
                    pass
                await (asyncio.to_thread(job) if job else asyncio.sleep(0))
        except StopIteration as end:
            result: T = end.value
            return result


def batched(items: Iterable[T], size: int | None = None) -> Iterator[list[T]]:
    rest = iter(items)
    while batch := list(islice(rest, size or BATCH)):
        yield batch


def each(items: Iterable[T], do: Callable[[T], object]) -> Steps[None]:
    for item in items:
        do(item)
        yield None


def by_batch(items: Iterable[T], do: Callable[[list[T]], object], size: int | None = None) -> Steps[None]:
    """Less than a batch is done without a pause."""
    for some in batched(items, size):
        do(some)
        if len(some) == (size or BATCH):
            yield None


def in_order(items: Iterable[T]) -> Steps[Iterator[T]]:
    """Sorted. The rest of that work is done as they are taken."""
    runs: list[list[Any]] = []
    yield from by_batch(items, lambda some: runs.append(sorted(some)))
    return heapq.merge(*runs)


def as_long_as(holds: Callable[[], object], steps: Steps[T]) -> Steps[T | None]:
    """Gives the work up at the first pause after which it is no longer wanted."""
    try:
        while holds():
            yield next(steps)
    except StopIteration as end:
        result: T = end.value
        return result
    finally:
        steps.close()
    return None


def row_ranges(database: sqlite3.Connection, table: str, size: int | None = None) -> Iterator[str]:
    """Conditions that divide a table into a step's worth each. No statement stays open between them."""
    last = 0
    query = f"SELECT max(rowid) FROM (SELECT rowid FROM {table} WHERE rowid > ? ORDER BY rowid LIMIT ?)"
    while end := database.execute(query, [last, size or BATCH]).fetchone()[0]:
        yield f"{table}.rowid BETWEEN {last + 1} AND {end}"
        last = end


def delete_rows(database: sqlite3.Connection, table: str, where: str, values: Sequence[Any]) -> Steps[None]:
    for within in row_ranges(database, table):
        with transaction(database):
            database.execute(f"DELETE FROM {table} WHERE {within} AND {where}", values)
        yield None


class Shared(Generic[T]):
    """Work that many may wait for. Each of them advances it, and it is done once."""

    def __init__(self, steps: Steps[T]) -> None:
        self._results: list[T] = []
        self._steps = self._keeping(steps)

    def result(self) -> Steps[T]:
        for job in self._steps:
            assert job is None
            yield None
        return self._results[0]

    def _keeping(self, steps: Steps[T]) -> Steps[None]:
        self._results.append((yield from steps))


class Stepper:
    """Runs one piece of long work at a time, pausing so that the coordinator keeps answering."""

    def __init__(self, clock: Clock, offload: Offload) -> None:
        self._clock = clock
        self._offload = offload
        self._steps: Steps[None] | None = None
        self._queue: deque[Steps[None]] = deque()

    @property
    def is_busy(self) -> bool:
        return self._steps is not None

    def start(self, steps: Steps[None]) -> None:
        assert not self.is_busy
        self._steps = steps
        self._go_on(steps)

    def enqueue(self, steps: Steps[None]) -> None:
        """After what was enqueued before, and at once if that is done."""
        self._queue.append(steps)
        if len(self._queue) == 1:
            self.start(self._work_off())

    def _work_off(self) -> Steps[None]:
        try:
            while self._queue:
                yield from self._queue[0]
                self._queue.popleft()
        finally:
            self._queue.clear()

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
