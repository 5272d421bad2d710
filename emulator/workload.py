"""Who asks for what, and when."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from random import Random
from typing import NamedTuple

from protocol.identity import DeviceId
from protocol.units import DAY_S


class Ask(NamedTuple):
    at_s: float
    node: DeviceId
    content: str


@dataclass(frozen=True)
class Workload:
    asks: list[Ask]
    demand: dict[str, float]
    """The true requests per day, for every content."""


def zipf_workload(
    nodes: Sequence[DeviceId],
    contents: Sequence[str],
    exponent: float,
    per_node_per_day: float,
    span_s: tuple[float, float],
    seed: int,
) -> Workload:
    """Poisson requests from every node. The first content is the most popular."""
    random = Random(f"workload {seed}")
    weights = [rank**-exponent for rank in range(1, len(contents) + 1)]
    cumulative = list(accumulate(weights))
    per_day = per_node_per_day * len(nodes)
    asks = []
    at_s, end_s = span_s
    while per_day and (at_s := at_s + random.expovariate(per_day / DAY_S)) < end_s:
        asks.append(Ask(at_s, random.choice(nodes), random.choices(contents, cum_weights=cumulative)[0]))
    demand = {name: per_day * weight / cumulative[-1] for name, weight in zip(contents, weights, strict=True)}
    return Workload(asks, demand)


def replayed_workload(asks: Sequence[Ask], contents: Sequence[str], span_s: float) -> Workload:
    counts = Counter(ask.content for ask in asks)
    return Workload(sorted(asks), {name: counts[name] * DAY_S / span_s for name in contents})
