"""This device's own history of contacts, which it goes by when it has no advice."""

import math

from agent.journal_table import JournalTable
from agent.ports import Ports
from machine.tasks import Alarm
from protocol.identity import DeviceId
from protocol.units import DAY_S, HOUR_S

APART_S = 4 * HOUR_S
"""Contacts that are closer together count as one meeting."""
MEMORY_S = 14 * DAY_S
FEW_PEERS = 16
MAX_PEERS = 2000


class Meetings:
    """For each peer, a count of meetings that fades with time. It outlasts a restart.

    The first few peers are saved at once. Other meetings are gathered, so a crash may lose four hours' worth.
    """

    def __init__(self, ports: Ports) -> None:
        self._clock = ports.clock
        self._table = JournalTable(ports.journal, "meetings", tuple[float, float])
        self._counts = self._table.load()
        """Each with the time of its last meeting."""
        self._unsaved: dict[DeviceId, tuple[float, float] | None] = {}
        self._saved_s = -math.inf
        self._alarm = Alarm(self._clock, self.save)

    def note(self, peer: DeviceId) -> None:
        now_s, before = self._clock.now(), self._counts.get(peer)
        if before and abs(now_s - before[1]) < APART_S:
            return
        count = self._count(peer) + 1, now_s
        self._counts.pop(peer, None)
        self._counts[peer] = self._unsaved[peer] = count
        if len(self._counts) > MAX_PEERS:
            del self._counts[oldest := next(iter(self._counts))]
            self._unsaved[oldest] = None
        if (before or len(self._counts) > FEW_PEERS) and self._saved_s <= now_s < self._saved_s + APART_S:
            self._alarm.by(self._saved_s + APART_S)
        else:
            self.save()

    def save(self) -> None:
        self._alarm.cancel()
        if unsaved := self._unsaved:
            self._unsaved, self._saved_s = {}, self._clock.now()
            self._table.note(unsaved)

    def per_day(self, peer: DeviceId) -> float:
        return self._count(peer) * DAY_S / MEMORY_S

    def _count(self, peer: DeviceId) -> float:
        count, at_s = self._counts.get(peer, (0.0, 0.0))
        return count * math.exp(-max(0.0, self._clock.now() - at_s) / MEMORY_S)
