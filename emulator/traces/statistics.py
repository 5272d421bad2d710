"""What a trace is like."""

from collections import Counter
from collections.abc import Sequence
from operator import itemgetter

import numpy as np
from msgspec import Struct

from emulator.traces.trace import Meeting, Trace, number_pairs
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
    return _ratios(_counts_by_node(trace), trace, rank)


def _counts_by_node(trace: Trace) -> list[list[int]]:
    """For each node not outside: its contacts with each peer that it met, the most first."""
    counts: dict[DeviceId, list[int]] = {node: [] for node in trace.nodes}
    for pair, count in Counter(map(itemgetter(2, 3), trace.meetings)).most_common():
        for node in pair:
            counts[node].append(count)
    return [met for node, met in counts.items() if node not in trace.outside]


def _ratios(counts: list[list[int]], trace: Trace, rank: int) -> list[float]:
    mean = sum(map(sum, counts)) / (len(counts) * (len(trace.nodes) - 1))
    return [met[rank - 1] / mean if len(met) >= rank else 0.0 for met in counts]


def short_contact_notes(meetings: Sequence[Meeting], needed_s: float, remedy: str) -> list[str]:
    """A warning, if most contacts end before two devices have found each other and raised a link."""
    short = sum(end_s - start_s < needed_s for start_s, end_s, _, _ in meetings)
    if 2 * short <= len(meetings):
        return []
    return [
        f"{short / len(meetings):.0%} of the contacts are too short to use: finding a peer and raising a "
        f"link take about {needed_s:.3g}s; {remedy}, or give rows of one time a length with --sample"
    ]


def statistics_of(trace: Trace) -> TraceStatistics:
    starts, ends, ones, others = (list(map(itemgetter(at), trace.meetings)) for at in range(4))
    starts_s, ends_s, pairs = np.array(starts), np.array(ends), number_pairs(ones, others)[1]
    order = np.argsort(pairs, kind="stable")
    gaps_s = (starts_s[order][1:] - ends_s[order][:-1])[np.diff(pairs[order]) == 0]
    counts = _counts_by_node(trace)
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
            str(rank): _spread(_ratios(counts, trace, rank)) for rank in RANKS if rank < len(trace.nodes)
        },
        assumed=trace.assumed,
        left_out=trace.notes,
    )


def _spread(values: np.typing.ArrayLike) -> Spread:
    found = np.percentile(np.asarray(values, dtype=np.float64), PERCENTILES).tolist()
    return {f"p{percentile}": value for percentile, value in zip(PERCENTILES, found, strict=True)}
