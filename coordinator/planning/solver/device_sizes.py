"""Devices of uneven size. Each holds a segment once at most, so pooling their slots can promise too much.

Seeds can be placed exactly when the `j` most seeded segments need no more than `Σ min(size, j)`, for every
`j` (Gale and Ryser). Where that fails, the problem splits in two at the worst `j`. With segments of
uneven size, `j` is the slots that they take, and the test is only necessary: a segment cannot be cut to fit.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from coordinator.planning.arrays import Floats, Ints
from coordinator.planning.problem import Allocation, Kind, Problem


def within_devices(problem: Problem, allocate: Callable[[Problem], Allocation]) -> Allocation:
    """`allocate` may pool each kind's slots. The price and the bound are those of the pooled problem."""
    pooled, weights = allocate(problem), problem.weights
    overflows = [
        _overflow(seeds, weights, kind) for seeds, kind in zip(pooled.seeds.T, problem.kinds, strict=True)
    ]
    worst = int(np.argmax([overflow.max(initial=0) for overflow in overflows]))
    if overflows[worst].max(initial=0) <= 0:
        return pooled
    count = int(overflows[worst].argmax()) + 1
    top, rest = np.split(np.lexsort((-problem.demand, -pooled.seeds[:, worst])), [count])
    loads = np.ceil(problem.relay_loads[top] @ pooled.relays[top])
    halves = [
        _divide(kind, int(weights[top].sum()), int(weights[rest].sum()), int(seeds), int(load))
        for kind, seeds, load in zip(problem.kinds, weights[top] @ pooled.seeds[top], loads, strict=True)
    ]
    seeds, relays = problem.nothing(), problem.nothing()
    for members, kinds in zip((np.sort(top), np.sort(rest)), zip(*halves, strict=True), strict=True):
        part = within_devices(replace(problem.only(members), kinds=kinds), allocate)
        seeds[members], relays[members] = part.seeds, part.relays
    return replace(pooled, seeds=seeds, relays=relays)


def _overflow(seeds: Ints, weights: Floats, kind: Kind) -> Floats:
    """By how much the 1, 2, 3… most seeded segments exceed what the devices can hold of them."""
    if kind.sizes is None:
        return np.zeros(0)
    order, sizes = np.argsort(-seeds, kind="stable"), np.sort(np.array(kind.sizes, dtype=np.float64))
    one_copy = np.cumsum(weights[order])
    smaller = np.searchsorted(sizes, one_copy)
    room = np.r_[0.0, np.cumsum(sizes)][smaller] + (len(sizes) - smaller) * one_copy
    overflow: Floats = np.cumsum((weights * seeds)[order]) - room
    return overflow


def _divide(kind: Kind, top: int, rest: int, top_seeds: int, top_load: int) -> tuple[Kind, Kind]:
    """The top segments get the seeds that they had, as far as those fit, on the smallest devices first."""
    assert kind.sizes is not None
    sizes = np.sort(np.array(kind.sizes, dtype=np.int64))
    given = np.diff(np.r_[0, np.minimum(np.cumsum(np.minimum(sizes, top)), top_seeds)])
    slots = min(kind.slots, int(given.sum()) + top_load)
    return _narrowed(kind, given, slots), _narrowed(kind, np.minimum(sizes - given, rest), kind.slots - slots)


def _narrowed(kind: Kind, sizes: Ints, slots: int) -> Kind:
    helpers, seed_slots = int(np.count_nonzero(sizes)), min(slots, int(sizes.sum()))
    return replace(
        kind, slots=slots, seed_helpers=helpers, seed_slots=seed_slots, sizes=tuple(sizes.tolist())
    )
