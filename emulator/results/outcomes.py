"""What became of each request, and the delays and hop counts that follow from that."""

from collections import Counter
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import Literal, NamedTuple

import numpy as np
from msgspec import Struct

from protocol.identity import DeviceId

Fate = Literal["offloaded", "mixed", "origin", "stranded", "unfinished"]


class Outcome(NamedTuple):
    """One request, as a row of `--per-request`."""

    request: int
    """Its number in `sidehop explain`."""
    node: DeviceId
    content: str
    time_s: float
    size_bytes: int
    segments: int
    outcome: Fate
    delay_s: float | None
    """Until it was whole. None if it never was."""
    hops: int | None
    """The most of any segment that was offloaded."""
    local_bytes: int
    seed_bytes: int
    relay_bytes: int
    origin_bytes: int


class Delays(Struct):
    """How long some requests took to be whole, in seconds. All are None if there were no such requests."""

    mean: float | None = None
    p50: float | None = None
    p90: float | None = None
    p99: float | None = None


def delays(outcomes: Iterable[Outcome]) -> Delays:
    delays_s = [one.delay_s for one in outcomes if one.delay_s is not None]
    return Delays(fmean(delays_s), *np.percentile(delays_s, [50, 90, 99]).tolist()) if delays_s else Delays()


def hop_counts(by_request: Iterable[dict[int, int]]) -> list[int]:
    """The segments that made no hop, one hop, two hops and so on."""
    counts: Counter[int] = Counter()
    for own in by_request:
        counts.update(own)
    return [counts[hops] for hops in range(max(counts, default=-1) + 1)]


def mean_hops(counts: Sequence[int]) -> float | None:
    """Of the segments that peers gave."""
    from_peers = sum(counts[1:])
    return sum(hops * count for hops, count in enumerate(counts)) / from_peers if from_peers else None
