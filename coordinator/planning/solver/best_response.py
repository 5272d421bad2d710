"""What each segment should choose at a price: the least `R·F + price·(s + R·T·r)`.

Divided by `R`, an option costs `y + x / R`, where neither `x` nor `y` depends on `R`. So the best options
for all rates at once are the lower convex hull of the points `(x, y)`. This holds though `F` is not convex.
A segment's size multiplies its whole cost, so it has no bearing on its choice.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coordinator.planning.arrays import Floats, Ints
from coordinator.planning.problem import Price, Problem
from coordinator.planning.solver.slot_limits import SlotLimits

LISTED_OPTIONS = 4096
"""With more, an `OptionSet` starts from a geometric sample, and `explore` finds the others that matter."""
MAX_BOXES = 150_000
MAX_INTEGRATED_BOXES = 30_000
_TOLERANCE = 1e-10
_LOWEST_PRICE = 1e-15
"""As a share of the highest rate. Storage is never quite free, so that none is taken for nothing."""


class Hull(NamedTuple):
    """The lower convex hull of a segment's options: those that are best at some request rate."""

    corners: Ints
    """Indexes of the points, by rising `x`."""
    x: Floats
    y: Floats
    from_rates: Floats
    """The request rate above which each corner but the first is better than the one before."""

    def at(self, rates: Floats) -> Ints:
        """The best corner for each rate, by its place on the hull."""
        return np.searchsorted(self.from_rates, rates)

    def cost(self, rates: Floats) -> Floats:
        best = self.at(rates)
        cost: Floats = self.y[best] + self.x[best] / rates
        return cost


def lower_hull(x: Floats, y: Floats) -> Hull:
    corners = np.lexsort((y, x))
    corners = corners[y[corners] < np.r_[np.inf, np.minimum.accumulate(y[corners])[:-1]]]
    while True:
        with np.errstate(over="ignore"):
            from_rates = np.diff(x[corners]) / -np.diff(y[corners])
        is_dent = from_rates[:-1] >= from_rates[1:]
        if not is_dent.any():
            return Hull(corners, x[corners], y[corners], from_rates)
        corners = corners[np.r_[True, ~is_dent, True]]


class OptionSet:
    """The options of a segment with certain pins. Each is seeds by kind, followed by relays by kind."""

    def __init__(self, problem: Problem, pinned: Ints) -> None:
        self._problem = problem
        self._pinned = pinned
        self._kinds = len(pinned)
        self._most = np.r_[problem.most_seeds(pinned), problem.most_relays(pinned)]
        self.is_complete = math.prod((self._most + 1).tolist()) <= LISTED_OPTIONS
        grid = np.stack(np.meshgrid(*self._levels(), indexing="ij"), axis=-1).reshape(-1, len(self._most))
        self.options: Ints = grid[self.allows(grid)]
        self.failures = self.failure(self.options)

    def allows(self, options: Ints) -> Ints:
        seeds, relays = options[:, : self._kinds], options[:, self._kinds :]
        is_within = ((options >= 0) & (options <= self._most)).all(axis=1)
        allowed: Ints = is_within & (relays <= self._problem.most_relays(self._pinned + seeds)).all(axis=1)
        return allowed

    def failure(self, options: Ints) -> Floats:
        return self._problem.failure(self._pinned + options[:, : self._kinds], options[:, self._kinds :])

    def points(self, options: Ints, failures: Floats, price: Price) -> tuple[Floats, Floats]:
        fixed, per_request = self._weights(price)
        return options @ fixed, failures + options @ per_request

    def hull(self, price: Price) -> Hull:
        return lower_hull(*self.points(self.options, self.failures, price))

    def explore(self, price: Price, least_rate: float, most_rate: float) -> Hull:
        """Branch and bound: add each unlisted option that is best at this price for a rate in this range.

        Failure falls with each helper, so no option in a box beats its top's failure at its bottom's price.
        Returns a hull that no option lies below. It is the option set's own, unless the boxes grew too many.
        """
        hull, (fixed, per_request) = self.hull(price), self._weights(price)
        is_cheap = all(efficiency.is_closed_form for efficiency in self._problem.relay_efficiencies)
        low, high = np.zeros_like(self._most)[None], self._most[None]
        while not self.is_complete and len(low):
            failures = self.failure(high)
            hull = self._admit(high, failures, price, hull)
            x, y = self.points(low, failures, price)
            # The rate at which a point comes nearest to the hull is that of the edge above it.
            rates = np.clip(
                np.r_[0, hull.from_rates, np.inf][np.searchsorted(hull.x, x)], least_rate, most_rate
            )
            is_open = (
                (y + x / rates < hull.cost(rates) - _TOLERANCE) & self.allows(low) & (high > low).any(axis=1)
            )
            low, high, rates = low[is_open], high[is_open], rates[is_open]
            if len(low) > (MAX_BOXES if is_cheap else MAX_INTEGRATED_BOXES):
                return lower_hull(np.r_[hull.x, x[is_open]], np.r_[hull.y, y[is_open]])
            axis = ((high - low) * (fixed / rates[:, None] + per_request + _TOLERANCE)).argmax(axis=1)
            is_cut, middle = axis[:, None] == np.arange(len(fixed)), (low + high) // 2
            low = np.r_[low, np.where(is_cut, middle + 1, low)]
            high = np.r_[np.where(is_cut, middle, high), high]
        return hull

    def _admit(self, options: Ints, failures: Floats, price: Price, hull: Hull) -> Hull:
        allowed = self.allows(options)
        options, failures = options[allowed], failures[allowed]
        x, y = self.points(options, failures, price)
        below = np.flatnonzero(y < np.interp(x, hull.x, hull.y))
        if not len(below):
            return hull
        corners = lower_hull(np.r_[hull.x, x[below]], np.r_[hull.y, y[below]]).corners - len(hull.x)
        added = below[corners[corners >= 0]]
        self.options = np.r_[self.options, options[added]]
        self.failures = np.r_[self.failures, failures[added]]
        return self.hull(price)

    def _weights(self, price: Price) -> tuple[Floats, Floats]:
        """What each number of an option adds to `x`, and to `y`."""
        none = np.zeros(self._kinds)
        if self._problem.reuse:
            return np.r_[price.seed, none], np.r_[none, price.relay * self._problem.patience_days]
        return np.r_[price.seed, price.relay], np.r_[none, none]

    def _levels(self) -> list[Ints]:
        """The short axes whole, and the long ones sharing what room is left."""
        levels, room = {}, float(LISTED_OPTIONS)
        for done, axis in enumerate(np.argsort(self._most).tolist()):
            most, count = int(self._most[axis]), max(2, int(room ** (1 / (len(self._most) - done))))
            if self.is_complete or most < count:
                levels[axis] = np.arange(most + 1)
            else:
                levels[axis] = np.unique(np.r_[0, np.geomspace(most, 1, count - 1).round()].astype(np.int64))
            room /= len(levels[axis])
        return [levels[axis] for axis in range(len(self._most))]


class SegmentGroup:
    """The segments that have the same pins, least requested first."""

    def __init__(self, problem: Problem, members: Ints) -> None:
        self.members = members
        self.rates = problem.demand[members]
        self.option_set = OptionSet(problem, problem.pinned[members[0]])
        self._requests_below = np.r_[0.0, np.cumsum(problem.traffic[members])]
        self._slots_below = np.r_[0.0, np.cumsum(problem.weights[members])]

    def share_out(self, hull: Hull) -> tuple[Ints, Floats, Floats]:
        """How many segments choose each corner, the slots that one copy of them takes, and their traffic."""
        edges = np.r_[0, np.searchsorted(self.rates, hull.from_rates, side="right"), len(self.rates)]
        return np.diff(edges), np.diff(self._slots_below[edges]), np.diff(self._requests_below[edges])


class Runs(NamedTuple):
    """A segment group's choices: each option, and how many segments in a row take it."""

    options: Ints
    counts: Ints


@dataclass(frozen=True)
class Response:
    """What all the segments choose at one set of prices, with the slots used and the failures left."""

    usage: Floats
    failure: float
    """Failed segments per day."""
    runs: list[Runs]


class DualProblem:
    """The problem with prices in place of its slot limits, in which each segment chooses alone."""

    def __init__(self, problem: Problem) -> None:
        """The problem's segments must all be in demand, least requested first."""
        self.problem = problem
        self.limits = SlotLimits(problem)
        self.floor = float(problem.demand.max()) * _LOWEST_PRICE
        order = np.arange(len(problem.demand))
        self.groups = []
        while len(order):
            is_alike = (problem.pinned.take(order, axis=0) == problem.pinned[order[0]]).all(axis=1)
            self.groups.append(SegmentGroup(problem, order[is_alike]))
            order = order[~is_alike]

    def respond(self, prices: Floats) -> Response:
        """`prices` has one for each slot limit."""
        price, usage, failure, runs = self.limits.price(prices + self.floor), 0 * prices, 0.0, []
        for group in self.groups:
            hull = group.option_set.hull(price)
            counts, slots, requests = group.share_out(hull)
            options = group.option_set.options[hull.corners]
            loads = requests * self.problem.patience_days if self.problem.reuse else slots
            usage += self.limits.usage(options, slots, loads).sum(axis=0)
            failure += float(requests @ group.option_set.failures[hull.corners])
            runs.append(Runs(options, counts))
        return Response(usage, failure, runs)

    def bound(self, prices: Floats) -> float:
        """The dual value: no plan that fits has fewer failures per day. It also completes the option sets."""
        prices = prices + self.floor
        bound = -float(prices @ self.limits.limits)
        for group in self.groups:
            hull = group.option_set.explore(self.limits.price(prices), group.rates[0], group.rates[-1])
            _, slots, requests = group.share_out(hull)
            bound += float(slots @ hull.x + requests @ hull.y)
        return bound
