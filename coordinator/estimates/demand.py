"""How often each content is requested: a moving average that starts from a prior.

The paper's hourly average, equation (16), forgets rare content within a day. The default remembers for weeks.
"""

import math
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from heapq import nlargest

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
MAX_REPEATS = 8
MAX_NAMES = 5000
"""In a day, one member's requests count so often for one file, and so often in all."""
LEAST_COMPARED = 3
"""With fewer members that request anything, none can be called out of line."""
_ALL = ""
"""In place of a name, for a member's total."""


@dataclass(eq=False)
class Demand:
    """Counts each request once, and estimates every content's requests per day."""

    _database: sqlite3.Connection
    _clock: Clock
    _catalogue: Catalogue
    _settings: CoordinatorSettings

    def __post_init__(self) -> None:
        self._steps: dict[str, float] = {}
        self._scales: dict[DeviceId, float] = {}
        """The weight of a request by each member that asks for far more than any other."""
        self._day = 0.0
        self._today: dict[DeviceId, Counter[str]] = defaultdict(Counter)

    def count(self, subscriber: DeviceId, request: RequestId, names: Iterable[str], at_s: float) -> list[str]:
        """Count a request, once however often it is told. Returns the names that are counted now."""
        if (day := self._clock.now() // DAY_S) != self._day:
            self._day = day
            self._today.clear()
        today, counted = self._today[subscriber], list[str]()
        insert, room = "INSERT OR IGNORE INTO demand VALUES (?, ?, ?, ?)", MAX_NAMES - today[_ALL]
        with transaction(self._database):
            for name in names:
                is_due = (
                    len(counted) < room and name in self._catalogue.contents and today[name] < MAX_REPEATS
                )
                if is_due and self._database.execute(insert, [subscriber, request, name, at_s]).rowcount:
                    counted.append(name)
        today.update([*counted, *[_ALL] * len(counted)])
        return counted

    def step(self, subscriber: DeviceId, name: str) -> float:
        """What the request just counted adds to the latest of `rates`. A repeat waits to be weighed there."""
        is_first = self._today[subscriber][name] <= 1
        return self._steps.get(name, 0.0) * self._scales.get(subscriber, 1.0) * is_first

    def rates(self) -> dict[str, float]:
        """Requests per day across the fleet, by name."""
        contents, settings = self._catalogue.contents, self._settings
        if settings.known_demand is not None:
            return {name: settings.known_demand.get(name, 0.0) for name in contents}
        return self._hourly(settings.demand_alpha) if settings.demand_alpha else self._for_weeks()

    def relay_share(self, name: str, rate: float) -> float:
        """Section 4.5: the share of its planned relays that a request gets, which falls in a surge.

        The current rate is taken over one patience. One subscriber in that time is never a surge.
        """
        factor, patience_s = self._settings.surge_factor, self._settings.patience_s
        if factor is None:
            return 1.0
        query = "SELECT count(DISTINCT subscriber) FROM demand WHERE name = ? AND at_s > ?"
        (requests,) = self._database.execute(query, [name, self._clock.now() - patience_s]).fetchone()
        return min(1.0, factor * max(1.0, rate * patience_s / DAY_S) / max(1, int(requests)))

    def _for_weeks(self) -> dict[str, float]:
        contents, now_s = self._catalogue.contents, self._clock.now()
        counts = self._add_up(
            (subscriber, name, math.exp(min(0.0, at_s - now_s) / MEMORY_S))
            for subscriber, name, at_s in self._database.execute("SELECT subscriber, name, at_s FROM demand")
        )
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
        query = "SELECT subscriber, name, at_s FROM demand WHERE at_s < ?"
        counts = self._add_up(
            (subscriber, name, alpha ** (hour - 1 - at_s // HOUR_S))
            for subscriber, name, at_s in self._database.execute(query, [hour * HOUR_S])
        )
        return {name: rate + (1 - alpha) * counts[name] * DAY_S / HOUR_S for name, rate in rates.items()}

    def _add_up(self, requests: Iterable[tuple[DeviceId, str, float]]) -> dict[str, float]:
        """Weighted requests by name. No member counts for far more than the next, for a file or in all."""
        by_name: dict[str, dict[DeviceId, float]] = defaultdict(lambda: defaultdict(float))
        totals: dict[DeviceId, float] = defaultdict(float)
        for subscriber, name, weight in requests:
            by_name[name][subscriber] += weight
            totals[subscriber] += weight
        is_compared = len(totals) >= LEAST_COMPARED
        most = _most(totals.values()) if is_compared else math.inf
        self._scales = {subscriber: most / total for subscriber, total in totals.items() if total > most}
        counts = dict.fromkeys(self._catalogue.contents, 0.0)
        for name, by_member in by_name.items():
            most = _most(by_member.values()) if is_compared else math.inf
            counts[name] = sum(
                min(most, count * self._scales.get(one, 1.0)) for one, count in by_member.items()
            )
        return counts

    def forget_old(self) -> None:
        with transaction(self._database):
            self._database.execute("DELETE FROM demand WHERE at_s < ?", [self._clock.now() - KEPT_S])


def _most(counts: Iterable[float]) -> float:
    """The most that one member counts for: twice the runner-up's requests, and two more."""
    return 2 * nlargest(2, [*counts, 0.0])[1] + 2


def _watched_days(age_s: float) -> float:
    """Each day counts for as much as a request made on it would."""
    return -math.expm1(-max(0.0, age_s) / MEMORY_S) * MEMORY_S / DAY_S
