"""The storage problem, and an answer to it.

An array of seeds, relays or pins has a row for each segment and a column for each kind of helper.

Storage is counted in slots. Where segments differ in size, a slot is a number of bytes that divides every
size, and a segment takes several. Its failures weigh as much, so what is minimised is failed bytes.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from coordinator.planning.arrays import Floats, Ints
from coordinator.planning.contact_processes import Poisson, Process
from coordinator.planning.relay_efficiency import RelayEfficiency

NEVER = Poisson(0.0)


@dataclass(frozen=True)
class Kind:
    """Helpers that are alike."""

    name: str
    helpers: int
    slots: int
    """The slots of all these helpers together."""
    seed_helpers: int
    seed_slots: int
    """The slots of the helpers that accept seeds."""
    as_seed: Process
    """How any one of them meets any one subscriber."""
    as_relay: Process
    """How one that was picked for a subscriber meets it."""
    max_relays: int
    is_carried: bool = True
    """It moves as subscribers do. Buses and stations meet people, but are not taken to meet each other."""
    sizes: tuple[int, ...] | None = None
    """Each helper's seed slots. Give them for every kind, or else all of a kind are alike."""


class Price(NamedTuple):
    """By kind: the failed segments per day that one more slot would save, as a seed and as a relay."""

    seed: Floats
    relay: Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a plan is made from: the demand, the pins, the helpers and the patience."""

    demand: Floats
    """Requests per day."""
    pinned: Ints
    """Seeds that exist whatever the plan, and take none of its slots."""
    kinds: tuple[Kind, ...]
    patience_days: float
    access_points: int = 0
    as_access_point: Process = NEVER
    reuse: bool = True
    """A relay slot is taken only while a request lasts. Without this, it is one segment's for good."""
    sizes: Floats | None = None
    """The slots that a copy of each segment takes: whole numbers. None is one each."""

    @cached_property
    def weights(self) -> Floats:
        """`sizes`, spelled out."""
        return np.broadcast_to(1.0, len(self.demand)) if self.sizes is None else self.sizes

    @cached_property
    def traffic(self) -> Floats:
        """The slots' worth of each segment that is requested per day."""
        return self.demand if self.sizes is None else self.demand * self.sizes

    @cached_property
    def relay_loads(self) -> Floats:
        """Equation (15): the slots that each relay per request keeps busy."""
        return self.traffic * self.patience_days if self.reuse else self.weights.copy()

    def without_relays(self) -> Self:
        kinds = tuple(replace(kind, slots=kind.seed_slots, max_relays=0) for kind in self.kinds)
        return replace(self, kinds=kinds)

    def nothing(self) -> Ints:
        return np.zeros_like(self.pinned)

    def most_seeds(self, pinned: Ints) -> Ints:
        """The seeds that the plan can add beside so many pins, at one a helper."""
        limits = [min(kind.seed_helpers, kind.seed_slots) for kind in self.kinds]
        most: Ints = np.clip(self._helpers - pinned, 0, limits)
        return most

    def most_relays(self, seeds: Ints) -> Ints:
        """Constraint (19), and the limit on friends. `seeds` includes the pinned ones."""
        most: Ints = np.clip(
            self._helpers - seeds, 0, [kind.max_relays if kind.slots else 0 for kind in self.kinds]
        )
        return most

    def failure(self, seeds: Ints, relays: Ints) -> Floats:
        """Equation (3). `seeds` includes the pinned ones."""
        holders = np.empty((len(seeds), len(self.kinds) + 1))
        holders[:, :-1], holders[:, -1] = seeds, self.access_points
        exponent = holders @ self._seed_efficiencies
        for column, efficiency in zip(relays.T, self.relay_efficiencies, strict=True):
            if column.any():
                exponent += column * efficiency(holders)
        failure: Floats = np.exp(-exponent)
        return failure

    def mean_failure(self, seeds: Ints, relays: Ints) -> float:
        """The share of the requested bytes that fail."""
        if not (total := self.traffic.sum()):
            return 0.0
        choices, requests = np.c_[self.pinned + seeds, relays], self.traffic
        # In a large catalogue most segments choose alike, so each choice is worked out once.
        shape = [int(column.max()) + 1 for column in choices.T]
        if math.prod(shape) < 4 * len(choices):
            by_choice = np.bincount(np.ravel_multi_index(tuple(choices.T), shape), requests).astype(float)
            made = np.flatnonzero(by_choice)
            choices, requests = np.transpose(np.unravel_index(made, shape)), by_choice[made]
        return min(1.0, float(requests @ self.failure(*np.hsplit(choices, 2)) / total))

    def only(self, segments: Ints) -> Self:
        """These segments, in this order."""
        sizes = None if self.sizes is None else self.sizes.take(segments)
        return replace(
            self, demand=self.demand.take(segments), pinned=self.pinned.take(segments, axis=0), sizes=sizes
        )

    def slots_used(self, seeds: Ints, relays: Ints) -> Floats:
        """Constraint (18), by kind."""
        used: Floats = self.weights @ seeds + self.relay_loads @ relays
        return used

    @cached_property
    def relay_efficiencies(self) -> list[RelayEfficiency]:
        def holders(relay: Kind) -> list[Process]:
            if relay.is_carried:
                return [*(kind.as_seed for kind in self.kinds), self.as_access_point]
            return [*(relay.as_seed if kind.is_carried else NEVER for kind in self.kinds), NEVER]

        return [RelayEfficiency(kind.as_relay, holders(kind), self.patience_days) for kind in self.kinds]

    @cached_property
    def _seed_efficiencies(self) -> Floats:
        processes = [*(kind.as_seed for kind in self.kinds), self.as_access_point]
        return np.array([process.efficiency(self.patience_days) for process in processes])

    @cached_property
    def _helpers(self) -> Ints:
        return np.array([kind.helpers for kind in self.kinds], dtype=np.int64)


def in_slots(sizes_bytes: Ints, slot_bytes: int) -> Floats | None:
    """A problem's `sizes`."""
    return None if (sizes_bytes == slot_bytes).all() else sizes_bytes / slot_bytes


@dataclass(frozen=True, eq=False)
class Allocation:
    """An answer to a `Problem`: how many seeds and relays of each kind every segment gets."""

    seeds: Ints
    """Seeds to place, beside the pinned ones."""
    relays: Ints
    """Relays per request."""
    price: Price | None = None
    lower_bound: float | None = None
    """No allocation under the same constraints fails less often."""
