"""Requests that wait for their output: for its disk to be mounted, or a program to close its file."""

import logging
from collections.abc import Callable
from typing import NamedTuple

from agent.outputs.mounts import Blocked, InUse, Mounts
from agent.requests.assembly import Assembly
from machine.clock import Clock
from machine.tasks import backoff_s

log = logging.getLogger(__name__)

LONGEST_WAIT_S = 10.0


class Block(NamedTuple):
    """Why a request cannot write, and since when."""

    cause: str
    since_s: float
    is_in_use: bool


class BlockedRequests:
    """One timer looks after all of them, and runs only while there are any."""

    def __init__(self, clock: Clock, mounts: Mounts, try_again: Callable[[Assembly, Block], None]) -> None:
        self._clock = clock
        self._mounts = mounts
        self._try_again = try_again
        self.blocks: dict[Assembly, Block] = {}
        """A request stays here while it is tried again, until `remove`."""
        self._waiting: dict[Assembly, None] = {}
        self._is_timer_set = False
        self._rounds = 0

    def add(self, assembly: Assembly, error: Blocked) -> None:
        before = self.blocks.get(assembly)
        if not before or before.cause != str(error):
            log.warning("request %s: %s", assembly.request.id, error)
        since_s = before.since_s if before else self._clock.now()
        self.blocks[assembly] = Block(str(error), since_s, isinstance(error, InUse))
        self._waiting[assembly] = None
        self._set_timer()

    def remove(self, assembly: Assembly) -> None:
        if self.blocks.pop(assembly, None):
            self._waiting.pop(assembly, None)
            self._rounds *= bool(self.blocks)

    def is_waiting(self, assembly: Assembly) -> bool:
        return assembly in self._waiting

    def _set_timer(self) -> None:
        if self._waiting and not self._is_timer_set:
            self._is_timer_set, self._rounds = True, self._rounds + 1
            self._clock.call_at(self._clock.now() + backoff_s(self._rounds, 1.0, LONGEST_WAIT_S), self._look)

    def _look(self) -> None:
        self._is_timer_set = False
        away = set(filter(self._mounts.is_away, {one.request.mount for one in self._waiting}))
        for assembly in [one for one in self._waiting if one.request.mount not in away]:
            del self._waiting[assembly]
            self._try_again(assembly, self.blocks[assembly])
        self._set_timer()
