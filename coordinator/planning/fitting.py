"""Contact processes from a trace.

Contacts come in bursts, and ten in an hour are one chance. So what is measured is the share of windows
in which a pair does not meet, which is what the model needs anyway.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from coordinator.planning.arrays import Floats
from coordinator.planning.contact_processes import Measured, Poisson, Process

_MOST_EFFICIENT = 20.0

Pair = tuple[str, str]


class Fit(NamedTuple):
    """How strangers meet and how friends meet, as measured in a trace."""

    strangers: Measured
    """Any two nodes."""
    friends: Measured
    """A node and each of its closest contacts."""


def fit(
    contacts: Iterable[tuple[float, float, str, str]],
    nodes: int,
    span_days: float,
    patience_days: float,
    friends: int,
) -> Fit:
    """Contacts are (start, end, a, b) in days, by start, with each pair always named in one order."""
    spans: dict[Pair, list[tuple[float, float]]] = defaultdict(list)
    for start, end, a, b in contacts:
        spans[a, b].append((start, end))
    gaps = {pair: _gaps(np.array(met), span_days) for pair, met in spans.items()}
    by_node: dict[str, list[tuple[float, int, Pair]]] = defaultdict(list)
    for pair, own in gaps.items():
        for node in pair:
            by_node[node].append((float(np.maximum(0.0, own - patience_days).sum()), -len(own), pair))
    friends = max(1, min(friends, nodes - 1))
    closest = [gaps[pair] for ranked in by_node.values() for _, _, pair in sorted(ranked)[:friends]]
    return Fit(
        _pooled(list(gaps.values()), nodes * (nodes - 1) // 2, span_days),
        _pooled(closest, nodes * friends, span_days),
    )


def as_poisson(process: Process, patience_days: float) -> Poisson:
    """The random contacts that are as likely to come within one patience."""
    return Poisson(min(float(process.efficiency(patience_days)), _MOST_EFFICIENT) / patience_days)


def _gaps(met: Floats, span_days: float) -> Floats:
    """The trace is taken as a loop, so that the times before the first contact and after the last count."""
    gaps: Floats = np.maximum(0.0, np.r_[met[1:, 0], met[0, 0] + span_days] - met[:, 1])
    return gaps


def _pooled(gaps: list[Floats], pairs: int, span_days: float) -> Measured:
    return Measured(np.concatenate([[], *gaps]), pairs * span_days, (pairs - len(gaps)) * span_days)
