"""This device's own history of contacts, which it goes by when it has no advice."""

import math

from agent.journal_table import JournalTable
from agent.ports import Ports
from protocol.identity import DeviceId
from protocol.units import DAY_S, HOUR_S

APART_S = 4 * HOUR_S
"""Contacts that are closer together count as one meeting."""
MEMORY_S = 14 * DAY_S
MAX_PEERS = 2000


class Meetings:
    """For each peer, a count of meetings that fades with time. It outlasts a restart."""

    def __init__(self, ports: Ports) -> None:
        self._clock = ports.clock
        self._table = JournalTable(ports.journal, "meetings", tuple[float, float])
        self._counts = self._table.load()
        """Each with the time of its last meeting."""

    def note(self, peer: DeviceId) -> None:
        now_s = self._clock.now()
        if peer not in self._counts or abs(now_s - self._counts[peer][1]) >= APART_S:
            count = self._count(peer) + 1, now_s
            self._counts.pop(peer, None)
            self._counts[peer] = count
            self._table.note({peer: count})
            if len(self._counts) > MAX_PEERS:
                del self._counts[oldest := next(iter(self._counts))]
                self._table.erase([oldest])

    def per_day(self, peer: DeviceId) -> float:
        return self._count(peer) * DAY_S / MEMORY_S

    def _count(self, peer: DeviceId) -> float:
        count, at_s = self._counts.get(peer, (0.0, 0.0))
        return count * math.exp(-max(0.0, self._clock.now() - at_s) / MEMORY_S)
