"""Where nodes were, and from that their contacts, which are solved for and not sampled."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from coordinator.planning.arrays import Floats, Ints
from emulator.traces.legs import Legs, Spots, nearby
from emulator.traces.trace import MAX_CONTACTS, Trace, merged
from protocol.errors import BadInput
from protocol.identity import DeviceId

_LEGS_AT_ONCE = 20_000

Walk = tuple[Floats, Spots]
"""The times at which a node turns or stops, and where it then is."""


@dataclass(frozen=True)
class Tracks:
    """The fixes of all nodes, by node and then by time."""

    names: list[DeviceId]
    nodes: Ints
    """Each fix's place in `names`."""
    times_s: Floats
    spots: Spots
    heights_m: Floats
    goes_on: NDArray[np.bool_]
    """For each fix but the last: whether its node goes straight to the next. Otherwise it is absent."""

    @classmethod
    def of_walks(cls, walks: Mapping[DeviceId, Walk]) -> Self:
        nodes = np.repeat(np.arange(len(walks)), [len(times_s) for times_s, _ in walks.values()])
        times_s, spots = map(np.concatenate, zip(*walks.values(), strict=True))
        return cls(list(walks), nodes, times_s, spots, np.zeros(len(nodes)), np.diff(nodes) == 0)

    def trace(self, range_m: float, layout: str, until_s: float = math.inf) -> Trace:
        """It has every node, met or not, and lasts from the first fix to the last."""
        names = sorted(self.names)
        places = {name: place for place, name in enumerate(names)}
        ranks = np.array([places[name] for name in self.names])
        found, count, most = [(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))], 0, 2 * MAX_CONTACTS
        for legs, pairs in self._candidates(range_m):
            (ones, others), (starts_s, ends_s) = _within_range(legs, pairs, range_m, until_s)
            a, b = ranks[legs.nodes[ones]], ranks[legs.nodes[others]]
            found.append(merged(np.minimum(a, b) * len(names) + np.maximum(a, b), starts_s, ends_s))
            if (count := count + len(found[-1][0])) > most:
                found = [merged(*map(np.concatenate, zip(*found, strict=True)))]
                if (count := len(found[0][0])) > MAX_CONTACTS:
                    break
        numbers, starts_s, ends_s = merged(*map(np.concatenate, zip(*found, strict=True)))
        if len(numbers) > MAX_CONTACTS:
            raise BadInput(f"that makes over {MAX_CONTACTS:,} contacts; lower --range, or take fewer nodes")
        trace = Trace.of_merged(names, numbers, starts_s, ends_s, layout)
        end_s = min(until_s, float(self.times_s.max()))
        return replace(trace, nodes=self.names, start_s=float(self.times_s.min()), end_s=end_s)

    def _candidates(self, range_m: float) -> Iterator[tuple[Legs, Ints]]:
        """A stretch of time after another, so that the work fits the processor's cache."""
        leaves = np.r_[self.goes_on & (np.diff(self.times_s) > 0), False]
        firsts = np.flatnonzero(leaves | ~np.roll(leaves, 1))
        firsts = firsts[np.argsort(self.times_s[firsts])]
        lasts = firsts + leaves[firsts]
        origin_s = float(self.times_s[firsts[0]])
        # With slices as long as the mean leg, a leg crosses two of them on average.
        slice_s = max(
            float(np.mean(self.times_s[lasts] - self.times_s[firsts])),
            float(np.ptp(self.times_s)) / 2**40,
            1e-6,
        )
        begins = ((self.times_s[firsts] - origin_s) / slice_s).astype(np.int64)
        reach = (self.times_s[lasts] - origin_s) / slice_s
        # An instant at which one leg follows another belongs to the later one.
        ends = np.maximum(begins, np.where(leaves[lasts], np.ceil(reach) - 1, reach).astype(np.int64))
        edges = np.r_[np.unique(begins[::_LEGS_AT_ONCE]), ends.max() + 1]
        cuts, active = np.asarray(np.searchsorted(begins, edges)), np.zeros(0, np.int64)
        for at, first_slice in enumerate(edges[:-1]):
            active = np.r_[active[ends[active] >= first_slice], cuts[at] : cuts[at + 1]]
            fixes = np.array([firsts[active], lasts[active]])
            legs = Legs(self.nodes[fixes[0]], self.times_s[fixes], self.spots[fixes], self.heights_m[fixes])
            slices = np.clip([begins[active], ends[active]], first_slice, edges[at + 1] - 1)
            for pairs in nearby(legs, slices, slice_s, origin_s, range_m):
                yield legs, pairs


def _within_range(legs: Legs, pairs: Ints, range_m: float, until_s: float) -> tuple[Ints, Floats]:
    """The pairs that meet, with their starts and ends. Two legs part at a steady velocity: a quadratic."""
    (starts_s, ends_s), (ones, others) = legs.times_s, pairs
    times_s = np.array(
        [np.maximum(starts_s[ones], starts_s[others]), np.minimum(ends_s[ones], ends_s[others])]
    ).clip(max=until_s)
    apart = legs.spots_at(ones, times_s) - legs.spots_at(others, times_s)
    above = legs.heights_at(ones, times_s) - legs.heights_at(others, times_s)
    drift, climb = apart[1] - apart[0], above[1] - above[0]
    a = np.maximum(abs(drift) ** 2 + climb**2, 1e-18)
    half_b = (apart[0] * drift.conjugate()).real + above[0] * climb
    c = abs(apart[0]) ** 2 + above[0] ** 2 - range_m**2
    root = np.sqrt(np.maximum(half_b**2 - a * c, 0))
    shares = np.clip((-half_b + np.array([-root, root])) / a, 0, 1)
    shares[:, (a == 1e-18) & (c <= 0)] = [[0], [1]]
    is_lone = starts_s == ends_s
    lasts = (times_s[0] < times_s[1]) | is_lone[ones] | is_lone[others]
    kept = np.flatnonzero((shares[0] < shares[1]) & lasts)
    times_s, shares = times_s[:, kept], shares[:, kept]
    spans_s = times_s[0] * (1 - shares) + times_s[1] * shares
    return pairs[:, kept], np.maximum.accumulate(spans_s)
