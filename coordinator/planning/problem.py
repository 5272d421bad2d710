"""The storage problem under Poisson contacts, and an answer to it.

Equation numbers are those of Wang, Wu, Xie and Lu, "Joint storage assignment for D2D offloading systems".
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Problem:
    """Rates are per day. Arrays have one entry per segment."""

    demand: Floats
    pinned: Ints
    """Seeds that exist whatever the plan, and take none of its slots."""
    helpers: int
    slots: int
    """Of all helpers together."""
    seed_helpers: int
    seed_slots: int
    """Of the helpers that accept seeds."""
    seed_rate: float
    relay_rate: float
    patience_days: float
    max_relays: int

    def most_seeds(self, pinned: ArrayLike) -> Ints:
        """The seeds that the plan can add beside so many pins, at one a helper."""
        most: Ints = np.clip(self.helpers - np.asarray(pinned), 0, self.seed_helpers)
        return most

    def relay_efficiency(self, seeds: ArrayLike) -> Floats:
        """Equation (12), in a form that is stable where the two rates are close."""
        a = np.asarray(seeds, dtype=np.float64) * self.seed_rate * self.patience_days
        b = self.relay_rate * self.patience_days
        least, gap = np.minimum(a, b), np.abs(a - b)
        spread = np.divide(-np.expm1(-gap), gap, out=np.ones_like(gap), where=gap > 0)
        efficiency: Floats = least - np.log1p(least * spread)
        return efficiency

    def failure(self, seeds: ArrayLike, relays: ArrayLike) -> Floats:
        """Equation (3). `seeds` includes the pinned ones."""
        seed_efficiency = self.seed_rate * self.patience_days
        failure: Floats = np.exp(
            -np.multiply(seeds, seed_efficiency) - np.multiply(relays, self.relay_efficiency(seeds))
        )
        return failure

    def mean_failure(self, seeds: Ints, relays: Ints) -> float:
        total = self.demand.sum()
        return float(self.demand @ self.failure(self.pinned + seeds, relays) / total) if total else 0.0

    def slots_used(self, seeds: Ints, relays: Ints) -> float:
        """Constraint (18): a relay slot is taken only while a request lasts."""
        return float(seeds.sum() + self.patience_days * (self.demand @ relays))


@dataclass(frozen=True, eq=False)
class Allocation:
    seeds: Ints
    """Seeds to place, beside the pinned ones."""
    relays: Ints
    """Relays per request."""
    price: float = 0.0
    """Failed segments per day that one more slot would save."""
    lower_bound: float = 0.0
    """No allocation under the same constraints fails less often."""
