"""Choosing each device's seeds by who meets whom."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coordinator.planning.arrays import Ints
from coordinator.policies.adaptive.coverage import Coverage
from coordinator.scheduling import Steps


class Site(NamedTuple):
    """A device whose seeds may change. The lists hold segments."""

    device: int
    slots: int
    held: list[int]
    """Beside its pins."""
    pinned: list[int]
    awaited: list[int]
    """Planned before, and not yet filled."""
    orphan_weight: float
    """For segments that no device holds. With zero it gets none."""


def choose_seeds(
    coverage: Coverage, sites: Sequence[Site], is_orphan: NDArray[np.bool_], move_cost: float, rounds: int
) -> Steps[list[Ints]]:
    """Each device in turn takes the segments that add most to the others' copies. This changes `coverage`.

    List the loneliest first: they take what is popular, for their own use, and leave the rest to the others.
    """
    chosen = [np.array(site.held, dtype=np.int64) for site in sites]
    for _ in range(rounds):
        for at, site in enumerate(sites):
            coverage.add(site.device, chosen[at], -1)
            scores = coverage.all_gains(site.device)
            scores[site.held] += move_cost
            scores[site.awaited] += move_cost / 2
            scores[site.pinned] = -1.0
            scores[is_orphan] = scores[is_orphan] * site.orphan_weight if site.orphan_weight else -1.0
            count = min(site.slots, int((scores >= 0).sum()))
            chosen[at] = _best(scores, count)
            coverage.add(site.device, chosen[at])
            yield None
    return chosen


def _best(scores: NDArray[np.float64], count: int) -> Ints:
    """Among equals the first, so that a file's segments stay together."""
    if not count:
        return np.zeros(0, dtype=np.int64)
    least = np.partition(scores, -count)[-count]
    better = np.flatnonzero(scores > least)
    return np.concatenate([better, np.flatnonzero(scores == least)[: count - len(better)]])
