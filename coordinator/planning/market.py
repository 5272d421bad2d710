"""What all segments together choose at a price. Once they are sorted, that costs nothing per segment."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coordinator.planning.budgets import Budgets
from coordinator.planning.contacts import Floats, Ints
from coordinator.planning.menu import Hull, Menu
from coordinator.planning.problem import Problem

_LOWEST_PRICE = 1e-15
"""Of the highest rate. Storage is never quite free, so that none is taken for nothing."""


class Shelf:
    """The segments that have the same pins, least requested first."""

    def __init__(self, problem: Problem, members: Ints) -> None:
        self.members = members
        self.rates = problem.demand[members]
        self.menu = Menu(problem, problem.pinned[members[0]])
        self._requests_below = np.r_[0.0, np.cumsum(self.rates)]

    def share_out(self, hull: Hull) -> tuple[Ints, Floats]:
        """How many segments choose each corner, and how many requests those get."""
        edges = np.r_[0, np.searchsorted(self.rates, hull.from_rates, side="right"), len(self.rates)]
        return np.diff(edges), np.diff(self._requests_below[edges])


class Runs(NamedTuple):
    """A shelf's choices: each option, and how many segments in a row take it."""

    options: Ints
    counts: Ints


@dataclass(frozen=True)
class Response:
    usage: Floats
    failure: float
    """Failed segments per day."""
    runs: list[Runs]


class Market:
    def __init__(self, problem: Problem) -> None:
        """Its segments are all in demand, least requested first."""
        self.problem = problem
        self.budgets = Budgets(problem)
        self.floor = float(problem.demand.max()) * _LOWEST_PRICE
        order = np.arange(len(problem.demand))
        self.shelves = []
        while len(order):
            is_alike = (problem.pinned.take(order, axis=0) == problem.pinned[order[0]]).all(axis=1)
            self.shelves.append(Shelf(problem, order[is_alike]))
            order = order[~is_alike]

    def respond(self, prices: Floats) -> Response:
        """`prices` has one for each budget."""
        price, usage, failure, runs = self.budgets.price(prices + self.floor), 0 * prices, 0.0, []
        for shelf in self.shelves:
            hull = shelf.menu.hull(price)
            counts, requests = shelf.share_out(hull)
            options = shelf.menu.options[hull.corners]
            loads = requests * self.problem.patience_days if self.problem.reuse else counts.astype(float)
            usage += self.budgets.usage(options, counts.astype(float), loads).sum(axis=0)
            failure += float(requests @ shelf.menu.failures[hull.corners])
            runs.append(Runs(options, counts))
        return Response(usage, failure, runs)

    def bound(self, prices: Floats) -> float:
        """The dual value: no plan that fits has fewer failures per day. It also completes the menus."""
        prices = prices + self.floor
        bound = -float(prices @ self.budgets.limits)
        for shelf in self.shelves:
            hull = shelf.menu.explore(self.budgets.price(prices), shelf.rates[0], shelf.rates[-1])
            counts, requests = shelf.share_out(hull)
            bound += float(counts @ hull.x + requests @ hull.y)
        return bound
