"""Who asks for what, and when."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from random import Random
from typing import NamedTuple

from protocol.errors import check_range
from protocol.identity import DeviceId
from protocol.units import DAY_S, HOUR_S

FLASH_S = 2 * HOUR_S


class Ask(NamedTuple):
    """A request that a node is to make."""

    at_s: float
    node: DeviceId
    content: str
    patience_s: float | None = None
    """In a trial's record each has its own."""
    size_bytes: int | None = None
    """Of the content, where a log gives it."""


class Swap(NamedTuple):
    """Two contents trade their popularity."""

    at_s: float
    one: str
    other: str


@dataclass(frozen=True)
class Workload:
    """The requests of one run, and the demand that they were drawn from."""

    asks: list[Ask]
    demand: dict[str, float]
    """The true requests per day at first, for every content. Flash crowds are no part of it."""
    swaps: list[Swap] = field(default_factory=list)


@dataclass(frozen=True)
class RequestPattern:
    """How often people make requests and for what, from which a workload is drawn."""

    zipf: float = 0.8
    requests_per_day: float = 1.0
    drift_s: float | None = None
    """The mean time for which a content keeps its rank."""
    flash_crowds: int = 0
    flash_share: float = 0.5

    def __post_init__(self) -> None:
        check_range("zipf", self.zipf, 0, 20)
        check_range("requests-per-day", self.requests_per_day, 0, 100_000)
        check_range("drift (in seconds)", HOUR_S if self.drift_s is None else self.drift_s, 1, 10**10)
        check_range("flash-crowds", self.flash_crowds, 0, 10_000)
        check_range("flash-share", self.flash_share, 0, 1)

    def expected_events(self, people: int, contents: int, span_s: float) -> float:
        """About how many requests and swaps `workload` makes."""
        asks = people * (self.requests_per_day * span_s / DAY_S + self.flash_crowds * self.flash_share)
        return asks + (contents * span_s / self.drift_s / 2 if self.drift_s else 0)

    def workload(
        self,
        people: Sequence[DeviceId],
        contents: Sequence[str],
        span_s: tuple[float, float],
        seed: int,
        published_s: Mapping[str, float] | None = None,
    ) -> Workload:
        """Poisson requests from everyone. The first content begins as the most popular.

        A content draws its share of the requests from its publication on, and until then nobody makes them.
        """
        since_s = dict.fromkeys(contents, -math.inf) | dict(published_s or {})
        random, per_day = Random(f"workload {seed}"), self.requests_per_day * len(people)
        weights = [rank**-self.zipf for rank in range(1, len(contents) + 1)]
        cumulative, ranked = list(accumulate(weights)), list(contents)
        drifts, swaps, asks = self._drifts(len(contents), span_s, Random(f"drift {seed}")), [], []
        at_s, end_s = span_s
        while per_day and (at_s := at_s + random.expovariate(per_day / DAY_S)) < end_s:
            while drifts and drifts[-1][0] < at_s:
                when_s, one, other = drifts.pop()
                swaps.append(Swap(when_s, ranked[one], ranked[other]))
                ranked[one], ranked[other] = ranked[other], ranked[one]
            asks.append(Ask(at_s, random.choice(people), random.choices(ranked, cum_weights=cumulative)[0]))
        asks = [ask for ask in asks if ask.at_s >= since_s[ask.content]]
        asks += self._crowds(people, since_s, span_s, Random(f"flash {seed}"))
        demand = {
            name: per_day * weight / cumulative[-1] for name, weight in zip(contents, weights, strict=True)
        }
        return Workload(sorted(asks), demand, swaps)

    def _drifts(
        self, contents: int, span_s: tuple[float, float], random: Random
    ) -> list[tuple[float, int, int]]:
        """When which two ranks swap, latest first."""
        (at_s, end_s), drifts = span_s, []
        while self.drift_s and (at_s := at_s + random.expovariate(contents / self.drift_s / 2)) < end_s:
            drifts.append((at_s, random.randrange(contents), random.randrange(contents)))
        return drifts[::-1]

    def _crowds(
        self,
        people: Sequence[DeviceId],
        since_s: Mapping[str, float],
        span_s: tuple[float, float],
        random: Random,
    ) -> list[Ask]:
        asks, lasts_s = [], min(FLASH_S, span_s[1] - span_s[0])
        contents = [name for name, at_s in since_s.items() if at_s <= span_s[1] - lasts_s]
        for _ in range(self.flash_crowds if contents else 0):
            at_s, content = random.uniform(span_s[0], span_s[1] - lasts_s), random.choice(contents)
            at_s = max(at_s, since_s[content])
            crowd = random.sample(people, round(self.flash_share * len(people)))
            asks += [Ask(at_s + random.uniform(0, lasts_s), node, content) for node in crowd]
        return asks


def replayed_workload(asks: Sequence[Ask], contents: Sequence[str], span_s: float) -> Workload:
    counts = Counter(ask.content for ask in asks)
    return Workload(sorted(asks), {name: counts[name] * DAY_S / span_s for name in contents})
