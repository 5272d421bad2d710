"""Answers go before news.

One request makes orders for up to 32 watchers, and later as many releases. Encrypting those is most of a
busy coordinator's work, and nobody is waiting for them.
"""

import asyncio
from itertools import islice

from coordinator.fleet.devices import Line

FEWEST_IN_A_TURN = 4
MOST_TURNS = 64
"""A turn takes this fraction of the lines that wait, so that news keeps up however busy the loop is."""


class Pacer:
    """Flushes a few lines in each turn of the event loop, the longest waiting first."""

    def __init__(self) -> None:
        self._waiting: dict[PacedLine, None] = {}

    def add(self, line: "PacedLine") -> None:
        if not self._waiting:
            asyncio.get_running_loop().call_soon(self._take_turn)
        self._waiting[line] = None

    def _take_turn(self) -> None:
        for line in list(islice(self._waiting, FEWEST_IN_A_TURN + len(self._waiting) // MOST_TURNS)):
            del self._waiting[line]
            line.flush()
        if self._waiting:
            asyncio.get_running_loop().call_soon(self._take_turn)


class PacedLine:
    """Holds frames, in order, until its turn or a flush."""

    def __init__(self, line: Line, pacer: Pacer) -> None:
        self._line = line
        self._pacer = pacer
        self._held: list[bytes] = []

    def send(self, frame: bytes) -> None:
        self._held.append(frame)
        self._pacer.add(self)

    def flush(self) -> None:
        held, self._held = self._held, []
        for frame in held:
            self._line.send(frame)

    def hang_up(self) -> None:
        self.flush()
        self._line.hang_up()
