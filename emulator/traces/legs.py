"""Straight legs at a steady speed, and a grid over time and space that finds those that may meet."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from coordinator.planning.arrays import Floats, Ints

Spots = NDArray[np.complex128]
"""In metres, with x and y as one complex number."""

_PAIRS_AT_ONCE = 500_000
_MOST_CELLS_ACROSS = 2**16


@dataclass(frozen=True)
class Legs:
    """Each array of two rows has the legs' starts, and then their ends. A lone fix is a leg of no length."""

    nodes: Ints
    times_s: Floats
    spots: Spots
    heights_m: Floats

    def spots_at(self, legs: Ints, times_s: Floats) -> Spots:
        spots = self._velocities[legs] * (times_s - self.times_s[0][legs]) + self.spots[0][legs]
        return np.asarray(np.where(times_s == self.times_s[1][legs], self.spots[1][legs], spots))

    def heights_at(self, legs: Ints, times_s: Floats) -> Floats:
        return np.asarray(self._climbs[legs] * (times_s - self.times_s[0][legs]) + self.heights_m[0][legs])

    @cached_property
    def _per_s(self) -> Floats:
        durations_s = self.times_s[1] - self.times_s[0]
        per_s: Floats = 1 / np.where(durations_s > 1e-12, durations_s, np.inf)
        return per_s

    @cached_property
    def _velocities(self) -> Spots:
        return np.asarray((self.spots[1] - self.spots[0]) * self._per_s)

    @cached_property
    def _climbs(self) -> Floats:
        return np.asarray((self.heights_m[1] - self.heights_m[0]) * self._per_s)


def nearby(legs: Legs, slices: Ints, slice_s: float, origin_s: float, range_m: float) -> Iterator[Ints]:
    """Two rows of legs, a batch at a time, among which is every pair that comes within range.

    Time is cut into slices, of which `slices` has each leg's first and last. Within a slice a leg keeps to a
    box, and only boxes that share a cell of the grid are compared.
    """
    owners, nths = _spread(slices[1] - slices[0] + 1)
    in_slice = slices[0][owners] + nths
    edges_s = origin_s + slice_s * np.array([in_slice, in_slice + 1])
    ends = legs.spots_at(owners, np.clip(edges_s, *legs.times_s[:, owners]))
    margin_m = range_m / 2 + 1e-3
    lows = np.array([ends.real.min(axis=0), ends.imag.min(axis=0)]) - margin_m
    highs = np.array([ends.real.max(axis=0), ends.imag.max(axis=0)]) + margin_m
    boxes, cells, is_edge = _cells(lows, highs, np.unique(in_slice, return_inverse=True)[1])
    bounds = [(low[boxes], high[boxes]) for low, high in zip(lows, highs, strict=True)]
    owners = owners[boxes]
    bounds.append((legs.times_s[0][owners], legs.times_s[1][owners]))
    for ones, others in _sharing(cells):
        # Two boxes may share several cells. They count in the one at the low corner of their overlap.
        kept = np.flatnonzero((is_edge[ones] | is_edge[others]) == 3)
        for low, high in bounds:
            ones, others = ones[kept], others[kept]
            kept = np.flatnonzero((low[ones] <= high[others]) & (low[others] <= high[ones]))
        pairs = owners[np.array([ones[kept], others[kept]])]
        yield pairs[:, legs.nodes[pairs[0]] != legs.nodes[pairs[1]]]


def _cells(lows: Floats, highs: Floats, slices: Ints) -> tuple[Ints, Ints, NDArray[np.uint8]]:
    """A box and a cell for each cell that a box touches, by cell; and bits for its first column and row."""
    # With cells as wide as the boxes' root mean square, a box touches a few on average, whatever outliers.
    corner = lows.min(axis=1, keepdims=True)
    cell_m = max(np.sqrt(np.mean((highs - lows) ** 2)), (highs - corner).max() / (_MOST_CELLS_ACROSS - 1))
    firsts, lasts = (((bound - corner) / cell_m).astype(np.int64) for bound in (lows, highs))
    widths, depths = lasts - firsts + 1
    boxes, nths = _spread(widths * depths)
    rows, columns = np.divmod(nths, widths[boxes])
    corners = (slices * _MOST_CELLS_ACROSS + firsts[1]) * _MOST_CELLS_ACROSS + firsts[0]
    cells = corners[boxes] + rows * _MOST_CELLS_ACROSS + columns
    is_edge = (columns == 0).astype(np.uint8) + 2 * (rows == 0).astype(np.uint8)
    order = np.argsort(cells)
    return boxes[order], cells[order], is_edge[order]


def _sharing(cells: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Every two places in a sorted array that hold the same value."""
    stops = np.r_[np.flatnonzero(np.diff(cells)) + 1, len(cells)]
    later = np.repeat(stops, np.diff(stops, prepend=0)) - np.arange(len(cells)) - 1
    cuts = np.flatnonzero(np.diff(np.cumsum(later) // _PAIRS_AT_ONCE)) + 1
    for first, counts in zip([0, *cuts], np.split(later, cuts), strict=True):
        ones, nths = _spread(counts)
        ones += first
        yield ones, ones + nths + 1


def _spread(counts: Ints) -> tuple[Ints, Ints]:
    """Each index as often as its count, and which repeat that is."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)
