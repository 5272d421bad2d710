"""An asyncio event loop on virtual time. It has no selector, and opens no socket."""

import asyncio
import heapq
from collections import deque
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from contextvars import Context
from itertools import count
from typing import Any, TypeVar

T = TypeVar("T")


class _Call:
    __slots__ = ("args", "callback", "context")

    def __init__(
        self, callback: Callable[..., object], args: tuple[Any, ...], context: Context | None
    ) -> None:
        self.callback: Callable[..., object] | None = callback
        self.args = args
        self.context = context

    def cancel(self) -> None:
        self.callback, self.args = None, ()


# Only the part of the interface that tasks, futures and timeouts use is written. The rest raises.
_PartialLoop: Any = asyncio.AbstractEventLoop


class VirtualLoop(_PartialLoop):  # type: ignore[misc]
    """An event loop and clock on virtual time. A timer's consequences play out before the next fires.

    An error that would only be logged by a real loop stops the emulation.
    """

    def __init__(self, start_s: float = 0.0) -> None:
        self._now_s = start_s
        self._ready: deque[_Call] = deque()
        self._timers: list[tuple[float, int, _Call]] = []
        self._due_now: deque[_Call] = deque()
        """Timers that were set for the present. They follow those that were set for it earlier."""
        self._order = count()
        self._error: BaseException | None = None

    @contextmanager
    def running(self) -> Iterator[None]:
        outer = asyncio._get_running_loop()
        asyncio._set_running_loop(self)
        try:
            yield
        finally:
            asyncio._set_running_loop(outer)

    def settle(self) -> None:
        """Run all that is ready. No time passes."""
        ready = self._ready
        while ready:
            call = ready.popleft()
            if call.callback is None:
                continue
            if call.context is None:
                call.callback(*call.args)
            else:
                call.context.run(call.callback, *call.args)
        if self._error:
            error, self._error = self._error, None
            raise error

    def advance(self, until_s: float) -> None:
        """Run all that is due up to and including `until_s`."""
        if self._ready:
            self.settle()
        if until_s >= self._now_s:
            timers, due_now = self._timers, self._due_now
            while due_now or (timers and timers[0][0] <= until_s):
                self._fire_next()
        if until_s > self._now_s:
            self._now_s = until_s

    def complete(self, work: Coroutine[Any, Any, T]) -> T:
        """Run, for as much virtual time as it takes, until `work` has a result."""
        task: asyncio.Task[T] = self.create_task(work)
        self.settle()
        while not task.done():
            if not (self._timers or self._due_now):
                raise RuntimeError("the emulation is waiting for something that will never happen")
            self._fire_next()
        return task.result()

    def _fire_next(self) -> None:
        if self._due_now and not (self._timers and self._timers[0][0] <= self._now_s):
            when_s, call = self._now_s, self._due_now.popleft()
        else:
            when_s, _, call = heapq.heappop(self._timers)
        if call.callback:
            self._now_s = when_s
            self._ready.append(call)
            self.settle()

    def now(self) -> float:
        return self._now_s

    time = now

    def call_soon(self, callback: Callable[..., object], *args: Any, context: Context | None = None) -> _Call:
        call = _Call(callback, args, context)
        self._ready.append(call)
        return call

    def call_at(
        self, when: float, callback: Callable[..., object], *args: Any, context: Context | None = None
    ) -> _Call:
        call = _Call(callback, args, context)
        if when > self._now_s:
            heapq.heappush(self._timers, (when, next(self._order), call))
        else:
            self._due_now.append(call)
        return call

    def call_later(
        self, delay: float, callback: Callable[..., object], *args: Any, context: Context | None = None
    ) -> _Call:
        return self.call_at(self._now_s + delay, callback, *args, context=context)

    def create_future(self) -> asyncio.Future[Any]:
        return asyncio.Future(loop=self)

    def create_task(self, coro: Any, **options: Any) -> asyncio.Task[Any]:
        return asyncio.Task(coro, loop=self, **options)

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        self._error = self._error or context.get("exception") or RuntimeError(context["message"])

    def get_debug(self) -> bool:
        return False

    def is_running(self) -> bool:
        return True

    def is_closed(self) -> bool:
        return False
