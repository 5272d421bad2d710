"""A plan while it is being rounded: an option for each segment, and the room that they leave."""

import numpy as np

from coordinator.planning.contacts import Floats, Ints
from coordinator.planning.market import Market

CANDIDATES = 256
SLACK = 1e-9
_ONE = np.array(1.0)


class Draft:
    def __init__(self, market: Market, prices: Floats, options: Ints) -> None:
        self.market = market
        self.prices = prices + market.floor
        self.options = options
        self.loads = market.problem.relay_load(market.problem.demand)
        seeds, relays = np.hsplit(options, 2)
        totals = np.r_[seeds.sum(axis=0), self.loads @ relays]
        self.room = market.budgets.limits - market.budgets.usage(totals, _ONE, _ONE)

    @property
    def fits(self) -> bool:
        return bool((self.room >= -SLACK).all())

    def take(self, segment: int, option: Ints) -> None:
        self.room = self.room - self.market.budgets.usage(
            option - self.options[segment], _ONE, self.loads[segment]
        )
        self.options[segment] = option

    def changes(self, segments: Ints, options: Ints) -> tuple[Floats, Floats]:
        """For each segment and each of its options: the further usage, and the further failures per day.

        An option that is not allowed adds infinitely many.
        """
        problem = self.market.problem
        both, pinned = (
            np.concatenate([self.options[segments, None], options], axis=1),
            problem.pinned[segments, None],
        )
        seeds, relays = np.dsplit(np.maximum(both, 0), 2)
        shape = -1, len(problem.kinds)
        failure = problem.failure((pinned + seeds).reshape(shape), relays.reshape(shape)).reshape(
            both.shape[:2]
        )
        is_within = (seeds <= problem.most_seeds(pinned)) & (relays <= problem.most_relays(pinned + seeds))
        is_allowed = (both >= 0).all(axis=-1) & is_within.all(axis=-1)
        loss = np.where(is_allowed, (failure - failure[:, :1]) * problem.demand[segments, None], np.inf)
        return self.market.budgets.usage(options - both[:, :1], _ONE, self.loads[segments, None]), loss[:, 1:]

    def candidates(self) -> Ints:
        """Segments worth changing: where neighbours by demand differ, both are nearly indifferent."""
        order = np.concatenate([shelf.members for shelf in self.market.shelves])
        if len(order) <= CANDIDATES:
            return order
        options = self.options.take(order, axis=0)
        edges = np.unique(np.nonzero(options[1:] != options[:-1])[0])
        depth = max(1, CANDIDATES // (2 * len(edges) + 2))
        spread = edges[np.linspace(0, len(edges) - 1, min(len(edges), CANDIDATES // 2)).astype(int)]
        near = np.r_[0, spread, len(order) - 1][:, None] + np.arange(1 - depth, depth + 1)
        candidates: Ints = order[np.unique(np.clip(near, 0, len(order) - 1))]
        return candidates
