"""Keeping the link to a peer busy, while the last few segments are verified and written."""

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any, Self

from agent.peers.transfers import Pull
from agent.ports import Payload, Sink
from machine.clock import Clock
from protocol.batch import Load
from protocol.errors import Refused, Unreachable

Stage = Callable[[Pull], Coroutine[Any, Any, None]]
"""Fetches a segment or a batch, by the pull that it is given."""


class Pipeline:
    """The next segment is asked for just early enough to start as this one ends.

    Any later, and the link would idle while the holder reads its disk. Any earlier, and the two would share
    the link, so that a short contact could leave both unfinished.
    """

    def __init__(self, pull: Pull, clock: Clock, depth: int) -> None:
        self._pull = pull
        self._clock = clock
        self._depth = depth
        self._on_link = 0
        self._tasks: deque[asyncio.Task[None]] = deque()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        """What has arrived is still handed over, unless the agent is stopping."""
        if self._tasks:
            for task in self._tasks if isinstance(error, asyncio.CancelledError) else ():
                task.cancel()
            for result in await asyncio.gather(*self._tasks, return_exceptions=True):
                # A broken link must not hide the bad bytes that came before it.
                if isinstance(result, Exception) and (
                    error is None or isinstance(error, Unreachable | Refused)
                ):
                    error = result
            if error:
                raise error

    async def feed(self, stage: Stage) -> None:
        """Returns once it is time for the next, and raises what any segment so far has raised."""
        if not self._depth:
            await stage(self._pull)
            return
        is_time = asyncio.Event()
        self._tasks.append(task := asyncio.create_task(stage(partial(self._timed_pull, is_time))))
        task.add_done_callback(lambda _: is_time.set())
        await is_time.wait()
        for ended in [task for task in self._tasks if task.done()]:
            self._tasks.remove(ended)
            ended.result()
        if len(self._tasks) > self._depth:
            await self._tasks.popleft()

    async def _timed_pull(self, is_time: asyncio.Event, load: Load, offset_bytes: int, sink: Sink) -> None:
        asked_s, left_bytes = self._clock.now(), load.size_bytes - offset_bytes
        first_s: float | None = None
        since_first_bytes = 0

        def timing(chunk: Payload) -> None:
            nonlocal first_s, left_bytes, since_first_bytes
            sink(chunk)
            now_s, left_bytes = self._clock.now(), left_bytes - len(chunk)
            if first_s is None:
                first_s = now_s
                return
            since_first_bytes += len(chunk)
            # At the speed so far, the rest takes less time than the first byte did.
            if self._on_link == 1 and left_bytes * (now_s - first_s) < since_first_bytes * (
                first_s - asked_s
            ):
                is_time.set()

        self._on_link += 1
        try:
            await self._pull(load, offset_bytes, timing)
        finally:
            self._on_link -= 1
        is_time.set()
