"""How often each content is requested: a moving average that starts from a prior.

The paper's hourly average, equation (16), forgets rare content within a day. The default remembers for weeks.
"""

import json
import math
import posixpath
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from heapq import nlargest

from coordinator.content.catalogue import Catalogue, Content
from coordinator.scheduling import BATCH, Steps, batched, delete_rows, row_ranges
from coordinator.settings import CoordinatorSettings
from machine.clock import Clock
from machine.database import transaction
from protocol.identity import DeviceId
from protocol.messages.report_entries import RequestId
from protocol.names import with_folders
from protocol.units import DAY_S, HOUR_S

MEMORY_S = 28 * DAY_S
KEPT_S = 6 * MEMORY_S
PRIOR_REQUESTS = 0.5
MAX_REPEATS = 8
MAX_NAMES = 5000
"""In a day, one member's requests count so often for one file, and so often in all."""
FOLDER_FILES = 1000
"""A request for more files than this, and for most of their folder, is one row, whose name ends in `/`."""
LEAST_COMPARED = 3
"""With fewer members that request anything, none can be called out of line."""
_ALL = ""
"""In place of a name, for a member's total."""

_RateOf = Callable[[str, Content], float]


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
        """Count a request, once however often it is told. Returns the files that are counted singly now."""
        if (day := self._clock.now() // DAY_S) != self._day:
            self._day = day
            self._today.clear()
        today, counted = self._today[subscriber], list[str]()
        insert, room = "INSERT OR IGNORE INTO demand VALUES (?, ?, ?, ?)", MAX_NAMES - today[_ALL]
        names, key = list(names), [subscriber, request]
        query = "SELECT 1 FROM demand WHERE subscriber = ? AND request = ? AND name GLOB '*/'"
        if room <= 0 or self._database.execute(query, key).fetchone():
            return []
        if folder := self._folder_of(names):
            if today[folder] < MAX_REPEATS:
                with transaction(self._database):
                    self._database.execute("DELETE FROM demand WHERE subscriber = ? AND request = ?", key)
                    self._database.execute(insert, [*key, folder, at_s])
                today.update([folder, _ALL])
            return []
        with transaction(self._database):
            for name in names[:MAX_NAMES]:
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

    def rates(self) -> Steps[dict[str, float]]:
        """Requests per day across the fleet, by name, for all that is published when the last step ends."""
        settings, contents = self._settings, self._catalogue.contents
        if (known := settings.known_demand) is not None:
            return {name: known.get(name, 0.0) for name in contents}
        rate_of = (
            yield from self._hourly(settings.demand_alpha) if settings.demand_alpha else self._for_weeks()
        )
        rates: dict[str, float] = {}
        revision = None
        while revision != self._catalogue.revision:
            revision, rates = self._catalogue.revision, {}
            for some in batched(list(contents)):
                rates |= {name: rate_of(name, contents[name]) for name in some if name in contents}
                yield None
        return rates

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

    def forget(self, names: Iterable[str]) -> Steps[None]:
        """These files are withdrawn, and so are the folders that they leave empty."""
        statement = (
            "DELETE FROM demand WHERE rowid IN "
            f"(SELECT rowid FROM demand WHERE name IN (SELECT value FROM json_each(?)) LIMIT {BATCH})"
        )
        for some in batched(names):
            folders = {folder + "/" for name in some for folder in with_folders(name)[:-1]}
            listed = json.dumps(some + [folder for folder in folders if not self._catalogue.count(folder)])
            deleted = BATCH
            while deleted == BATCH:
                with transaction(self._database):
                    deleted = self._database.execute(statement, [listed]).rowcount
                yield None

    def forget_old(self) -> Steps[None]:
        return delete_rows(self._database, "demand", "at_s < ?", [self._clock.now() - KEPT_S])

    def _folder_of(self, names: list[str]) -> str | None:
        if len(names) <= FOLDER_FILES:
            return None
        folder = "".join(posixpath.commonprefix(names).rpartition("/")[:2])
        return folder if folder and 0 < self._catalogue.count(folder) <= 2 * len(names) else None

    def _for_weeks(self) -> Steps[_RateOf]:
        now_s = self._clock.now()
        counts = yield from self._add_up(lambda at_s: math.exp(min(0.0, at_s - now_s) / MEMORY_S), math.inf)
        watched_days = cache(lambda published_s: _watched_days(now_s - published_s))
        requests, days, contents = 0.0, 0.0, list(self._catalogue.contents.values())
        for some in batched(contents):
            for content in some:
                requests += counts.get(content.manifest.name, 0.0)
                days += watched_days(content.published_s)
            yield None
        # Until more is known, the fleet is taken to make one request a day.
        mean = (requests + 1) / (days + max(1, len(contents)))

        def rate_of(name: str, content: Content) -> float:
            prior = mean if content.hint is None else content.hint
            prior_days = max(PRIOR_REQUESTS / max(prior, mean), 1.0)
            all_days = watched_days(content.published_s) + prior_days
            self._steps[name] = 1 / all_days
            return (counts.get(name, 0.0) + prior * prior_days) / all_days

        return rate_of

    def _hourly(self, alpha: float) -> Steps[_RateOf]:
        """Equation (16), over the hours that have ended. It starts from the hint, or one request a day."""
        hour = self._clock.now() // HOUR_S
        counts = yield from self._add_up(lambda at_s: alpha ** (hour - 1 - at_s // HOUR_S), hour * HOUR_S)

        def rate_of(name: str, content: Content) -> float:
            prior = 1 / len(self._catalogue.contents) if content.hint is None else content.hint
            left: float = alpha ** max(0.0, hour - content.published_s // HOUR_S)
            return prior * left + (1 - alpha) * counts.get(name, 0.0) * DAY_S / HOUR_S

        return rate_of

    def _add_up(self, weigh: Callable[[float], float], before_s: float) -> Steps[dict[str, float]]:
        """Weighted requests by name. No member counts for far more than the next, for a file or in all."""
        by_name: dict[str, dict[DeviceId, float]] = defaultdict(dict)
        totals: dict[DeviceId, float] = defaultdict(float)
        for within in row_ranges(self._database, "demand"):
            query = f"SELECT subscriber, name, at_s FROM demand WHERE {within} AND at_s < ?"
            for subscriber, name, at_s in self._database.execute(query, [before_s]):
                by_member, weight = by_name[name], weigh(at_s)
                by_member[subscriber] = by_member.get(subscriber, 0.0) + weight
                totals[subscriber] += weight
            yield None
        is_compared = len(totals) >= LEAST_COMPARED
        most = _most(totals.values()) if is_compared else math.inf
        self._scales = {subscriber: most / total for subscriber, total in totals.items() if total > most}
        counts: dict[str, float] = defaultdict(float)
        while by_name:
            name, by_member = by_name.popitem()
            most = _most(by_member.values()) if is_compared else math.inf
            count = sum(min(most, count * self._scales.get(one, 1.0)) for one, count in by_member.items())
            if name.endswith("/"):
                yield from self._spread(name, count, counts)
            else:
                counts[name] += count
            yield None
        return counts

    def _spread(self, folder: str, count: float, counts: dict[str, float]) -> Steps[None]:
        """A file that came later gets a share for its time, and so the same rate."""
        contents, now_s, days = self._catalogue.contents, self._clock.now(), dict[str, float]()
        for some in batched(self._catalogue.names(folder)):
            days |= {one: _watched_days(now_s - contents[one].published_s) for one in some if one in contents}
            yield None
        most_days = max(days.values(), default=0.0)
        for some in batched(days):
            for name in some:
                counts[name] += count * (days[name] + 1) / (most_days + 1)
            yield None


def _most(counts: Iterable[float]) -> float:
    """The most that one member counts for: twice the runner-up's requests, and two more."""
    return 2 * nlargest(2, [*counts, 0.0])[1] + 2


def _watched_days(age_s: float) -> float:
    """Each day counts for as much as a request made on it would."""
    return -math.expm1(-max(0.0, age_s) / MEMORY_S) * MEMORY_S / DAY_S
