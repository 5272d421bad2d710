"""Choosing each device's seeds by who meets whom."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coordinator.planning.arrays import Ints
from coordinator.policies.adaptive.coverage import Coverage
from coordinator.scheduling import Steps

_PASSES = 4


class Site(NamedTuple):
    """A device whose seeds may change. The lists hold segments."""

    device: int
    room_bytes: int
    held: list[int]
    """Beside its pins."""
    pinned: list[int]
    awaited: list[int]
    """Planned before, and not yet filled."""
    orphan_weight: float
    """For segments that no device holds. With zero it gets none."""


def choose_seeds(
    coverage: Coverage,
    sites: Sequence[Site],
    sizes_bytes: Ints,
    is_orphan: NDArray[np.bool_],
    move_cost: float,
    rounds: int,
) -> Steps[list[Ints]]:
    """Each device in turn takes the segments that add most to the others' copies. This changes `coverage`.

    List the loneliest first: they take what is popular, for their own use, and leave the rest to the others.
    A gain is in requests for the segment, so it is also the bytes saved for each byte stored.
    """
    chosen = [np.array(site.held, dtype=np.int64) for site in sites]
    for _ in range(rounds):
        for at, site in enumerate(sites):
            yield from coverage.add_in_steps(site.device, chosen[at], -1)
            scores = coverage.all_gains(site.device)
            scores[site.held] += move_cost
            scores[site.awaited] += move_cost / 2
            scores[site.pinned] = -1.0
            scores[is_orphan] = scores[is_orphan] * site.orphan_weight if site.orphan_weight else -1.0
            chosen[at] = _best(scores, sizes_bytes, site.room_bytes)
            yield from coverage.add_in_steps(site.device, chosen[at])
            yield None
    return chosen


def _best(scores: NDArray[np.float64], sizes_bytes: Ints, room_bytes: int) -> Ints:
    """Among equals the first, so that a file's segments stay together. Smaller ones fill what is left."""
    rows = np.flatnonzero((scores >= 0) & (sizes_bytes <= room_bytes))
    if len(rows) and (most := room_bytes // int(sizes_bytes[rows].min())) < len(rows):
        rows = rows[scores[rows] >= np.partition(scores[rows], -most)[-most]]
    rows, taken = rows[np.argsort(-scores[rows], kind="stable")], [rows[:0]]
    for _ in range(_PASSES):
        count = np.searchsorted(np.cumsum(sizes_bytes[rows]), room_bytes, side="right")
        taken.append(rows[:count])
        room_bytes -= int(sizes_bytes[rows[:count]].sum())
        if not len(rows := rows[count:][sizes_bytes[rows[count:]] <= room_bytes]):
            break
    best = np.sort(np.concatenate(taken))
    return best[np.argsort(scores[best] == scores[best].min(initial=np.inf), kind="stable")]
