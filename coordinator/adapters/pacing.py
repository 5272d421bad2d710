"""Answers go before news.

One request makes orders for up to 32 relays, and later as many releases. Encrypting those is most of a
busy coordinator's work, and nobody is waiting for them.
"""

import asyncio
from itertools import islice

from coordinator.fleet.devices import Connection

FEWEST_IN_A_TURN = 4
MOST_TURNS = 64
"""A turn takes this fraction of the waiting connections, so that news keeps up however busy the loop is."""


class Pacer:
    """Flushes a few connections in each turn of the event loop, the longest waiting first."""

    def __init__(self) -> None:
        self._waiting: dict[PacedConnection, None] = {}

    def add(self, connection: "PacedConnection") -> None:
        if not self._waiting:
            asyncio.get_running_loop().call_soon(self._take_turn)
        self._waiting[connection] = None

    def _take_turn(self) -> None:
        for connection in list(islice(self._waiting, FEWEST_IN_A_TURN + len(self._waiting) // MOST_TURNS)):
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
