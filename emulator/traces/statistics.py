"""What a trace is like."""

from collections import Counter

import numpy as np
from msgspec import Struct

from emulator.traces.trace import Trace, number_pairs
from protocol.identity import DeviceId

PERCENTILES = (10, 50, 90, 99)
RANKS = (1, 5, 10)

Spread = dict[str, float]
"""By percentile, as `p50`."""


class TraceStatistics(Struct):
    """What `sidehop trace info` says of a trace."""

    layout: str
    nodes: int
    contacts: int
    span_s: float
    outside: int
    pairs: int
    """That ever met."""
    sightings: int
    """Contacts of no length."""
    duration_s: Spread
    gap_s: Spread | None
    """Between one contact of a pair and its next."""
    top_contacts: dict[str, Spread]
    """By rank: how many times the mean pair's contacts each node has with that one of its peers."""
    assumed: tuple[str, ...]
    left_out: tuple[str, ...]


def contact_ratios(trace: Trace, rank: int) -> list[float]:
    """For each node not outside: its contacts with its `rank`th closest peer, over the mean pair's."""
    counts: dict[DeviceId, Counter[DeviceId]] = {node: Counter() for node in trace.nodes}
    for _, _, a, b in trace.meetings:
        counts[a][b] += 1
        counts[b][a] += 1
    inside = [met for node, met in counts.items() if node not in trace.outside]
    mean = sum(met.total() for met in inside) / (len(inside) * (len(counts) - 1))
    return [met.most_common(rank)[-1][1] / mean if len(met) >= rank else 0.0 for met in inside]


def statistics_of(trace: Trace) -> TraceStatistics:
    starts, ends, ones, others = zip(*trace.meetings, strict=True)
    starts_s, ends_s, pairs = np.array(starts), np.array(ends), number_pairs(ones, others)[1]
    order = np.argsort(pairs, kind="stable")
    gaps_s = (starts_s[order][1:] - ends_s[order][:-1])[np.diff(pairs[order]) == 0]
    return TraceStatistics(
        layout=trace.layout,
        nodes=len(trace.nodes),
        contacts=len(trace.meetings),
        span_s=trace.end_s - trace.start_s,
        outside=len(trace.outside),
        pairs=len(pairs) - len(gaps_s),
        sightings=int((starts_s == ends_s).sum()),
        duration_s=_spread(ends_s - starts_s),
        gap_s=_spread(gaps_s) if len(gaps_s) else None,
        top_contacts={
            str(rank): _spread(contact_ratios(trace, rank)) for rank in RANKS if rank < len(trace.nodes)
        },
        assumed=trace.assumed,
        left_out=trace.notes,
    )


def _spread(values: np.typing.ArrayLike) -> Spread:
    found = np.percentile(np.asarray(values, dtype=np.float64), PERCENTILES).tolist()
    return {f"p{percentile}": value for percentile, value in zip(PERCENTILES, found, strict=True)}
