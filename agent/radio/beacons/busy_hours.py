"""The hours of the day at which peers tend to come."""

import math

from agent.journal_table import JournalTable
from agent.ports import Journal
from machine.clock import Clock
from protocol.units import HOUR_S

HOURS = 24
KEPT_SHARE = 0.998
"""Of the counts, at each arrival. So they follow the last few hundred."""
BUSY_SHARE = 0.2
"""Of the mean hour's arrivals."""


class BusyHours:
    """Counts the arrivals of peers by the hour of the day. Only the clock's rhythm matters, not its zone."""

    def __init__(self, clock: Clock, journal: Journal) -> None:
        self._clock = clock
        self._table = JournalTable(journal, "arrivals", list[float])
        saved = self._table.load().get("by hour", [])
        self._counts = saved if len(saved) == HOURS else [0.0] * HOURS
        self._saved_hour: int | None = None
        self._busy = self._find_busy()

    def note_arrival(self) -> None:
        hour = self._hour()
        self._counts = [count * KEPT_SHARE for count in self._counts]
        self._counts[hour % HOURS] += 1
        self._busy = self._find_busy()
        if hour != self._saved_hour:  # Once an hour, to spare an SD card.
            self._saved_hour = hour
            self._table.note({"by hour": self._counts})

    def is_busy(self) -> bool:
        return self._busy[self._hour() % HOURS]

    def changes_s(self) -> float:
        """When `is_busy` next changes, unless a peer arrives first."""
        hour, busy = self._hour(), self._busy
        changes = (one for one in range(hour + 1, hour + HOURS) if busy[one % HOURS] != busy[hour % HOURS])
        return next(changes, math.inf) * HOUR_S

    def _hour(self) -> int:
        return int(self._clock.now() // HOUR_S)

    def _find_busy(self) -> list[bool]:
        """Each hour is taken with its two neighbours, since people do not keep to the minute."""
        counts, least = self._counts, BUSY_SHARE * 3 * sum(self._counts) / HOURS
        return [counts[at - 1] + counts[at] + counts[(at + 1) % HOURS] > least for at in range(HOURS)]
