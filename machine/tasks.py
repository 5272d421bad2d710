"""Background tasks, waits and back-off."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from machine.clock import Clock, Timer
from protocol.errors import JobFailed


class Tasks:
    """Background work that stops together. An error that escapes a task is a bug, and goes to the loop."""

    def __init__(self) -> None:
        self._running: dict[asyncio.Task[None], None] = {}
        self._stopped = False

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        if self._stopped:
            work.close()
            return
        task = asyncio.create_task(work)
        self._running[task] = None
        task.add_done_callback(self._reap)

    async def stop(self) -> None:
        self._stopped = True
        for task in self._running:
            task.cancel()
        await asyncio.gather(*self._running, return_exceptions=True)

    def _reap(self, task: asyncio.Task[None]) -> None:
        del self._running[task]
        if not task.cancelled() and (error := task.exception()):
            report_bug(error)


class Chore:
    """Work that runs once at a time, and once more if it was asked for meanwhile.

    A `JobFailed` ends that run quietly, since whatever mends the cause asks for it again.
    """

    def __init__(self, tasks: Tasks, work: Callable[[], Awaitable[None]]) -> None:
        self.is_running = False
        self._tasks = tasks
        self._work = work
        self._is_asked = False

    def begin(self) -> None:
        self._is_asked = True
        if not self.is_running:
            self.is_running = True
            self._tasks.spawn(self._run())

    async def _run(self) -> None:
        try:
            while self._is_asked:
                self._is_asked = False
                with suppress(JobFailed):
                    await self._work()
        finally:
            self.is_running = False


class Alarm:
    """One timer, for the earliest of the times that it is given."""

    def __init__(self, clock: Clock, callback: Callable[[], object]) -> None:
        self._clock = clock
        self._callback = callback
        self._timer: Timer | None = None
        self.due_s = math.inf

    def by(self, when_s: float) -> None:
        if when_s < self.due_s:
            if self._timer:
                self._timer.cancel()
            self.due_s, self._timer = when_s, self._clock.call_at(max(when_s, self._clock.now()), self._ring)

    def cancel(self) -> None:
        if self._timer:
            self._timer.cancel()
        self.due_s, self._timer = math.inf, None

    def _ring(self) -> None:
        self.due_s, self._timer = math.inf, None
        self._callback()


def report_bug(error: BaseException) -> None:
    """A real loop logs it, and the emulator's stops."""
    asyncio.get_running_loop().call_exception_handler({"message": "an agent task failed", "exception": error})


@contextmanager
def outlasting_bugs() -> Iterator[None]:
    """For one round of a loop that nothing would start again."""
    try:
        yield
    except Exception as error:
        report_bug(error)


async def wait_for(event: asyncio.Event, clock: Clock, limit_s: float) -> None:
    """Until the event is set, or the limit has passed by the agent's own clock."""
    if not event.is_set():
        waiter = asyncio.create_task(event.wait())
        timer = clock.call_at(clock.now() + limit_s, waiter.cancel)
        try:
            await asyncio.wait([waiter])
        finally:
            timer.cancel()
            waiter.cancel()


async def sleep(clock: Clock, duration_s: float) -> None:
    await wait_for(asyncio.Event(), clock, duration_s)


def backoff_s(failures: int, first_s: float, longest_s: float) -> float:
    return min(longest_s, first_s * 2.0 ** min(failures - 1, 32))
