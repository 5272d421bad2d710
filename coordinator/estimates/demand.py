"""How often each content is requested: a moving average that starts from a prior.

The paper's hourly average, equation (16), forgets rare content within a day. The default remembers for weeks.
"""

import math
import sqlite3
from collections.abc import Iterable
from dataclasses import dataclass

from coordinator.content.catalogue import Catalogue
from coordinator.settings import CoordinatorSettings
from machine.clock import Clock
from machine.database import transaction
from protocol.identity import DeviceId
from protocol.messages.report_entries import RequestId
from protocol.units import DAY_S, HOUR_S

MEMORY_S = 28 * DAY_S
KEPT_S = 6 * MEMORY_S
PRIOR_REQUESTS = 0.5


@dataclass(eq=False)
class Demand:
    """Counts each request once, and estimates every content's requests per day."""

    _database: sqlite3.Connection
    _clock: Clock
    _catalogue: Catalogue
    _settings: CoordinatorSettings

    def __post_init__(self) -> None:
        self._steps: dict[str, float] = {}

    def count(self, subscriber: DeviceId, request: RequestId, names: Iterable[str], at_s: float) -> list[str]:
        """Count a request, once however often it is told. Returns the names that are counted now."""
        insert = "INSERT OR IGNORE INTO demand VALUES (?, ?, ?, ?)"
        with transaction(self._database):
            return [
                name
                for name in names
                if name in self._catalogue.contents
                and self._database.execute(insert, [subscriber, request, name, at_s]).rowcount
            ]

    def step(self, name: str) -> float:
        """What one more request adds to the latest of `rates`."""
        return self._steps.get(name, 0.0)

    def rates(self) -> dict[str, float]:
        """Requests per day across the fleet, by name."""
        contents, settings = self._catalogue.contents, self._settings
        if settings.known_demand is not None:
            return {name: settings.known_demand.get(name, 0.0) for name in contents}
        return self._hourly(settings.demand_alpha) if settings.demand_alpha else self._for_weeks()

    def relay_share(self, name: str, rate: float) -> float:
        """Section 4.5: the share of its planned relays that a request gets, which falls in a surge.

        The current rate is taken over one patience. One request in that time is never a surge.
        """
        factor, patience_s = self._settings.surge_factor, self._settings.patience_s
        if factor is None:
            return 1.0
        query = "SELECT count(*) FROM demand WHERE name = ? AND at_s > ?"
        (requests,) = self._database.execute(query, [name, self._clock.now() - patience_s]).fetchone()
        return min(1.0, factor * max(1.0, rate * patience_s / DAY_S) / max(1, int(requests)))

    def _for_weeks(self) -> dict[str, float]:
        contents, now_s = self._catalogue.contents, self._clock.now()
        counts = dict.fromkeys(contents, 0.0)
        for name, at_s in self._database.execute("SELECT name, at_s FROM demand"):
            counts[name] += math.exp((at_s - now_s) / MEMORY_S) if at_s < now_s else 1.0
        by_time = {
            at_s: _watched_days(now_s - at_s) for at_s in {one.published_s for one in contents.values()}
        }
        watched_days = {name: by_time[content.published_s] for name, content in contents.items()}
        # Until more is known, the fleet is taken to make one request a day.
        mean = (sum(counts.values()) + 1) / (sum(watched_days.values()) + max(1, len(contents)))
        rates = {}
        for name, content in contents.items():
            prior = mean if content.hint is None else content.hint
            prior_days = max(PRIOR_REQUESTS / max(prior, mean), 1.0)
            self._steps[name] = 1 / (watched_days[name] + prior_days)
            rates[name] = (counts[name] + prior * prior_days) / (watched_days[name] + prior_days)
        return rates

    def _hourly(self, alpha: float) -> dict[str, float]:
        """Equation (16), over the hours that have ended. It starts from the hint, or one request a day."""
        contents, hour = self._catalogue.contents, self._clock.now() // HOUR_S
        rates = {
            name: (1 / len(contents) if content.hint is None else content.hint)
            * alpha ** max(0.0, hour - content.published_s // HOUR_S)
            for name, content in contents.items()
        }
        for name, at_s in self._database.execute(
            "SELECT name, at_s FROM demand WHERE at_s < ?", [hour * HOUR_S]
        ):
            rates[name] += (1 - alpha) * alpha ** (hour - 1 - at_s // HOUR_S) * DAY_S / HOUR_S
        return rates

    def forget_old(self) -> None:
        with transaction(self._database):
            self._database.execute("DELETE FROM demand WHERE at_s < ?", [self._clock.now() - KEPT_S])


def _watched_days(age_s: float) -> float:
    """Each day counts for as much as a request made on it would."""
    return -math.expm1(-max(0.0, age_s) / MEMORY_S) * MEMORY_S / DAY_S
