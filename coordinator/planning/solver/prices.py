"""Searching for the prices at which the segments' choices just fit: Dantzig and Wolfe's method.

The best mixture of the responses so far is a linear programme with a row for each slot limit. Its dual
values are the next prices to try, until the response to them is no better than the mixture.
"""

from typing import NamedTuple

import numpy as np

from coordinator.planning.arrays import Floats
from coordinator.planning.solver.best_response import DualProblem, Response

_ROUNDS = 600
_EXPLORATIONS = 8
_CLOSE = 1e-7
_CLOSE_ENOUGH = 1e-5


class Pricing(NamedTuple):
    """The prices that the search found, the bound that they prove, and the choices made at them."""

    prices: Floats
    bound: float
    """Failed segments per day."""
    mixture: list[tuple[float, Response]]
    """Shares that add up to one. A segment whose choice differs among them straddles the price."""


def find_prices(dual: DualProblem) -> Pricing:
    limits = dual.limits.limits
    # Above this, neither a seed nor a relay can pay for itself.
    highest = 2 * max(float(dual.problem.demand.max()), 1 / dual.problem.patience_days)
    mixture = _Mixture(limits, dual.respond(np.full(len(limits), highest)))
    best_prices, best_bound = 0 * limits, -np.inf
    for _ in range(_EXPLORATIONS):
        prices = _converge(dual, mixture)
        if (bound := dual.bound(prices)) > best_bound:
            best_prices, best_bound = prices, bound
        if _gain(mixture, dual.respond(prices), prices) <= _CLOSE_ENOUGH * mixture.failure:
            break
    return Pricing(best_prices, best_bound, mixture.shares())


def _converge(dual: DualProblem, mixture: "_Mixture") -> Floats:
    """The prices, for the options that the option sets now list."""
    for _ in range(_ROUNDS):
        prices = mixture.prices
        response = dual.respond(prices)
        if _gain(mixture, response, prices) <= _CLOSE * mixture.failure or not mixture.add(response):
            break
    return prices


def _gain(mixture: "_Mixture", response: Response, prices: Floats) -> float:
    return mixture.failure - response.failure - float(prices @ (response.usage - mixture.limits))


class _Mixture:
    """The revised simplex method. The columns are a slack for each slot limit, and then the responses."""

    def __init__(self, limits: Floats, nothing: Response) -> None:
        self.limits = limits
        self._scale = np.maximum(limits, 1.0)
        self._responses = [nothing]
        self._columns = np.eye(len(limits) + 1)
        self._costs = np.r_[0 * limits, nothing.failure]
        self._basis = np.arange(len(limits) + 1)
        self._solve()

    @property
    def failure(self) -> float:
        return float(self._costs[self._basis] @ self._values)

    @property
    def prices(self) -> Floats:
        prices: Floats = np.maximum(0.0, -self._duals[:-1] / self._scale)
        return prices

    def shares(self) -> list[tuple[float, Response]]:
        first = len(self.limits)
        pairs = zip(self._values.tolist(), self._basis.tolist(), strict=True)
        return [(share, self._responses[at - first]) for share, at in pairs if at >= first and share > 0]

    def add(self, response: Response) -> bool:
        """Says whether that changed the mixture."""
        self._responses.append(response)
        self._columns = np.c_[self._columns, np.r_[response.usage / self._scale, 1.0]]
        self._costs = np.r_[self._costs, response.failure]
        pivots = 0
        while pivots < 10 * len(self._costs) and self._pivot():
            pivots += 1
        return pivots > 0

    def _pivot(self) -> bool:
        savings = self._duals @ self._columns - self._costs
        savings[self._basis] = 0
        entering = int(savings.argmax())
        direction = self._inverse @ self._columns[:, entering]
        can_leave = direction > 1e-11 * np.abs(direction).max()
        if savings[entering] <= 1e-11 * self.failure or not can_leave.any():
            return False
        steps = np.divide(self._values, direction, out=np.full_like(direction, np.inf), where=can_leave)
        self._basis[steps.argmin()] = entering
        self._solve()
        return True

    def _solve(self) -> None:
        self._inverse = np.linalg.inv(self._columns[:, self._basis])
        self._values = np.maximum(0.0, self._inverse @ np.r_[self.limits / self._scale, 1.0])
        self._duals = self._costs[self._basis] @ self._inverse
