"""The limits on storage: each kind's slots, and where some of them take no seeds, its seed slots."""

import numpy as np

from coordinator.planning.arrays import Floats, Ints
from coordinator.planning.problem import Price, Problem


class SlotLimits:
    """Counts and prices the slots that an option takes: a segment's seeds by kind, then its relays."""

    def __init__(self, problem: Problem) -> None:
        kinds, each = problem.kinds, np.eye(len(problem.kinds))
        narrower = [at for at, kind in enumerate(kinds) if kind.seed_slots < kind.slots]
        self.limits = np.array(
            [kind.slots for kind in kinds] + [kinds[at].seed_slots for at in narrower], float
        )
        self._seeds = np.c_[each, each[:, narrower]]
        self._relays = np.c_[each, 0 * each[:, narrower]]

    def usage(self, options: Ints, sizes: Floats, relay_loads: Floats) -> Floats:
        """What each option takes of each limit, when segments of such size and load choose it."""
        seeds, relays = options[..., : len(self._seeds)], options[..., len(self._seeds) :]
        usage: Floats = (seeds * sizes[..., None]) @ self._seeds + (
            relays * relay_loads[..., None]
        ) @ self._relays
        return usage

    def price(self, limit_prices: Floats) -> Price:
        return Price(self._seeds @ limit_prices, self._relays @ limit_prices)
