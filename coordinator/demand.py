"""How often each content is requested.

The paper's hourly average forgets rare content within a day. This one remembers for weeks, and
starts each content at the catalogue's mean.
"""

import math
import sqlite3
from collections.abc import Iterable, Mapping

from coordinator.catalogue import Catalogue
from machine.clock import Clock
from machine.database import transaction
from protocol.identity import DeviceId
from protocol.messages import RequestId
from protocol.units import DAY_S

MEMORY_S = 28 * DAY_S
KEPT_S = 6 * MEMORY_S
PRIOR_REQUESTS = 0.5


class Demand:
    def __init__(
        self,
        database: sqlite3.Connection,
        clock: Clock,
        catalogue: Catalogue,
        known: Mapping[str, float] | None,
    ) -> None:
        self._database = database
        self._clock = clock
        self._catalogue = catalogue
        self._known = known

    def count(self, subscriber: DeviceId, request: RequestId, names: Iterable[str], at_s: float) -> None:
        """Count a request, once however often it is told."""
        rows = [(subscriber, request, name, at_s) for name in names if name in self._catalogue.contents]
        with transaction(self._database):
            self._database.executemany("INSERT OR IGNORE INTO demand VALUES (?, ?, ?, ?)", rows)

    def rates(self) -> dict[str, float]:
        """Requests per day across the fleet, by name."""
        contents, now_s = self._catalogue.contents, self._clock.now()
        if self._known is not None:
            return {name: self._known.get(name, 0.0) for name in contents}
        counts = dict.fromkeys(contents, 0.0)
        for name, at_s in self._database.execute("SELECT name, at_s FROM demand"):
            counts[name] += _weight(now_s - at_s)
        watched_days = {
            name: (1 - _weight(now_s - content.published_s)) * MEMORY_S / DAY_S
            for name, content in contents.items()
        }
        # Until more is known, the fleet is taken to make one request a day.
        mean = (sum(counts.values()) + 1) / (sum(watched_days.values()) + max(1, len(contents)))
        prior_days = max(PRIOR_REQUESTS / mean, 1.0)
        return {
            name: (counts[name] + mean * prior_days) / (watched_days[name] + prior_days) for name in contents
        }

    def forget_old(self) -> None:
        with transaction(self._database):
            self._database.execute("DELETE FROM demand WHERE at_s < ?", [self._clock.now() - KEPT_S])


def _weight(age_s: float) -> float:
    return math.exp(-max(0.0, age_s) / MEMORY_S)
