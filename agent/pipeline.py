"""Receiving the next segment while the last few are verified and written."""

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any, Self

from protocol.errors import Refused, Unreachable

Stage = Callable[[Callable[[], None]], Coroutine[Any, Any, None]]
"""Fetches a segment. It calls its argument once the bytes are in."""


class Pipeline:
    """The link still carries one segment at a time, so a contact that ends leaves only one unfinished."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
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
        """Returns once the link is free, and raises what any segment so far has raised."""
        if not self._depth:
            await stage(lambda: None)
            return
        is_in = asyncio.Event()
        self._tasks.append(task := asyncio.create_task(stage(is_in.set)))
        task.add_done_callback(lambda _: is_in.set())
        await is_in.wait()
        for ended in [task for task in self._tasks if task.done()]:
            self._tasks.remove(ended)
            ended.result()
        if len(self._tasks) > self._depth:
            await self._tasks.popleft()
