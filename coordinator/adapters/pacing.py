"""Answers go before news.

One request makes orders for up to 32 relays, and later as many releases. Encrypting those is most of a
busy coordinator's work, and nobody is waiting for them.
"""

import asyncio
import gc
import sys
import time
from itertools import islice, takewhile

from coordinator.fleet.devices import Connection

FEWEST_IN_A_TURN = 4
MOST_TURNS = 64
"""A turn takes this fraction of the waiting connections, so that news keeps up however busy the loop is."""
OVERDUE_S = 0.2
MOST_OVERDUE = 250
"""When turns are slow, each also takes up to so many that are overdue. Planning then gives way."""


def keep_pauses_short() -> None:
    """Set the interpreter up for a loop that thousands of devices wait on."""
    # The collector holds up every agent. So it walks young objects a few thousand at a time, the old ones
    # only after some 40 million more, and the modules never.
    gc.set_threshold(2000, 1, 7000)
    gc.freeze()
    # After each system call, the loop waits this long for a busy thread to give the interpreter back.
    sys.setswitchinterval(0.0005)


class Pacer:
    """Flushes a few connections in each turn of the event loop, the longest waiting first."""

    def __init__(self) -> None:
        self._waiting: dict[PacedConnection, float] = {}
        """Each with the time since which it has."""

    def add(self, connection: "PacedConnection") -> None:
        if not self._waiting:
            asyncio.get_running_loop().call_soon(self._take_turn)
        self._waiting.setdefault(connection, time.monotonic())

    def _take_turn(self) -> None:
        due_s, waiting = time.monotonic() - OVERDUE_S, islice(self._waiting.values(), MOST_OVERDUE)
        overdue = len(list(takewhile(lambda since_s: since_s < due_s, waiting)))
        count = max(overdue, FEWEST_IN_A_TURN + len(self._waiting) // MOST_TURNS)
        for connection in list(islice(self._waiting, count)):
            del self._waiting[connection]
            connection.flush()
        if self._waiting:
            asyncio.get_running_loop().call_soon(self._take_turn)


class PacedConnection:
    """Holds frames, in order, until its turn or a flush."""

    def __init__(self, connection: Connection, pacer: Pacer) -> None:
        self._connection = connection
        self._pacer = pacer
        self._held: list[bytes] = []

    def send(self, frame: bytes) -> None:
        self._held.append(frame)
        self._pacer.add(self)

    def flush(self) -> None:
        held, self._held = self._held, []
        for frame in held:
            self._connection.send(frame)

    def hang_up(self) -> None:
        self.flush()
        self._connection.hang_up()
