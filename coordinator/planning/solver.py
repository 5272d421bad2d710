"""A global solver for the joint problem.

The problem is not convex, so descent can stop at a local optimum. Instead, storage gets a price.
At a given price each segment's best choice is found exactly, on its own; the price is searched until
the choices just fit; and the dual value at that price bounds how far the answer is from the best.
"""

from dataclasses import replace

import numpy as np

from coordinator.planning.problem import Allocation, Floats, Ints, Problem

_PRICE_STEPS = 26
_LOWEST_PRICE = 1e-15
_GREEDY_ROUNDS = 200
_SLACK = 1e-9


def solve(problem: Problem) -> Allocation:
    """Whole numbers of seeds and relays that fit, with the least failure found."""
    if not problem.demand.any():
        return Allocation(np.zeros_like(problem.pinned), np.zeros_like(problem.pinned))
    allocation = _solve_for_one_budget(problem)
    if allocation.seeds.sum() <= problem.seed_slots:
        return allocation
    # Some helpers only relay, and the others cannot hold all these seeds: fill them, then choose relays.
    seeds = _solve_for_one_budget(replace(problem, slots=problem.seed_slots, max_relays=0)).seeds
    rest = replace(
        problem, pinned=problem.pinned + seeds, seed_helpers=0, slots=problem.slots - int(seeds.sum())
    )
    return replace(allocation, seeds=seeds, relays=_solve_for_one_budget(rest).relays)


def _solve_for_one_budget(problem: Problem) -> Allocation:
    market = _Market(problem)
    cheap, dear = float(problem.demand.max()) * _LOWEST_PRICE, 0.0
    if market.slots_used(cheap) > problem.slots:
        # Above this, neither a seed nor a relay can pay for itself.
        dear = 2 * max(float(problem.demand.max()), 1 / problem.patience_days)
        for _ in range(_PRICE_STEPS):
            middle = (cheap * dear) ** 0.5
            cheap, dear = (middle, dear) if market.slots_used(middle) > problem.slots else (cheap, middle)
    else:
        dear = cheap
    seeds, relays = market.choices(dear)
    unspent = problem.slots - problem.slots_used(seeds, relays)
    lower_bound = problem.mean_failure(seeds, relays) - dear * unspent / float(problem.demand.sum())
    if dear > cheap:
        _split(problem, seeds, relays, *market.choices(cheap))
        _spend_the_rest(problem, seeds, relays)
    return Allocation(seeds, relays, dear, max(0.0, lower_bound))


class _Market:
    """What each segment would choose at a price. Segments with equal demand and pins choose alike."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._groups = []
        for pinned in np.unique(problem.pinned):
            members = np.flatnonzero((problem.pinned == pinned) & (problem.demand > 0))
            rates, category, counts = np.unique(
                problem.demand[members], return_inverse=True, return_counts=True
            )
            self._groups.append((_Menu(problem, int(pinned)), members, rates, category, counts))

    def slots_used(self, price: float) -> float:
        used = 0.0
        for menu, _, rates, _, counts in self._groups:
            seeds, relays = menu.choose(rates, price)
            used += float(counts @ (seeds + self._problem.patience_days * rates * relays))
        return used

    def choices(self, price: float) -> tuple[Ints, Ints]:
        seeds, relays = np.zeros_like(self._problem.pinned), np.zeros_like(self._problem.pinned)
        for menu, members, rates, category, _ in self._groups:
            chosen_seeds, chosen_relays = menu.choose(rates, price)
            seeds[members], relays[members] = chosen_seeds[category], chosen_relays[category]
        return seeds, relays


class _Menu:
    """Every number of seeds that a segment with so many pins could add."""

    def __init__(self, problem: Problem, pinned: int) -> None:
        totals = pinned + np.arange(int(problem.most_seeds(pinned)) + 1)
        self._patience_days = problem.patience_days
        self._unrelayed = problem.failure(totals, 0)
        self._efficiency = problem.relay_efficiency(totals)
        self._most_relays = np.clip(problem.helpers - totals, 0, problem.max_relays)

    def choose(self, rates: Floats, price: float) -> tuple[Ints, Ints]:
        """Minimise `R·F + price·(s + R·T·r)` for each rate `R`.

        Divided by `R`, the best `r` for a given `s` is the same for every rate. What is left is
        `cost(s) + s·price/R`, whose minimum lies on the lower convex hull of `cost`.
        """
        relays, cost = self._best_relays(price * self._patience_days)
        hull = _lower_hull(cost)
        slopes = np.diff(cost[hull]) / np.diff(hull)
        seeds = hull[np.searchsorted(slopes, -price / rates)]
        return seeds, relays[seeds]

    def _best_relays(self, relay_price: float) -> tuple[Ints, Floats]:
        # Failure is convex in r: relay r+1 pays while it saves more than its price.
        first_saving = self._unrelayed * -np.expm1(-self._efficiency)
        pays = first_saving > relay_price
        worth = np.zeros_like(first_saving)
        worth[pays] = np.ceil(np.log(first_saving[pays] / relay_price) / self._efficiency[pays])
        relays = np.minimum(worth, self._most_relays).astype(np.int64)
        return relays, self._unrelayed * np.exp(-relays * self._efficiency) + relay_price * relays


def _lower_hull(cost: Floats) -> Ints:
    """The corners of the falling part of the lower convex hull."""
    heights = cost[: int(cost.argmin()) + 1].tolist()
    hull: list[int] = []
    for x, y in enumerate(heights):
        while len(hull) > 1:
            a, b = hull[-2], hull[-1]
            if (heights[b] - heights[a]) * (x - b) < (y - heights[b]) * (b - a):
                break
            hull.pop()
        hull.append(x)
    return np.array(hull, dtype=np.int64)


def _split(problem: Problem, seeds: Ints, relays: Ints, more_seeds: Ints, more_relays: Ints) -> None:
    """Segments that straddle the price are indifferent, so as many as fit take their larger choice."""
    extra = more_seeds - seeds + problem.patience_days * problem.demand * (more_relays - relays)
    straddling = np.flatnonzero(extra > 0)
    unspent = problem.slots - problem.slots_used(seeds, relays)
    taken = straddling[np.cumsum(extra[straddling]) <= unspent + _SLACK]
    seeds[taken], relays[taken] = more_seeds[taken], more_relays[taken]


def _spend_the_rest(problem: Problem, seeds: Ints, relays: Ints) -> None:
    """Buy single steps that fit, best saving per slot first."""
    steps = np.array([(1, 0), (0, 1), (1, 1), (1, -1)])
    add_seeds, add_relays = steps[:, :1], steps[:, 1:]
    cost = add_seeds + problem.patience_days * problem.demand * add_relays
    most_seeds = problem.most_seeds(problem.pinned)
    for _ in range(_GREEDY_ROUNDS):
        unspent = problem.slots - problem.slots_used(seeds, relays) + _SLACK
        total, new_relays = problem.pinned + seeds, relays + add_relays
        saving = problem.demand * (
            problem.failure(total, relays) - problem.failure(total + add_seeds, new_relays)
        )
        allowed = (
            (cost <= unspent)
            & (saving > 0)
            & (seeds + add_seeds <= most_seeds)
            & (new_relays >= 0)
            & (new_relays <= np.minimum(problem.max_relays, problem.helpers - total - add_seeds))
        )
        if not allowed.any():
            return
        value = np.where(allowed, saving / np.maximum(cost, _SLACK), 0.0)
        step = int(value.max(axis=1).argmax())
        # All segments for which this step is nearly as good take it together, so that rounds stay few.
        best = np.flatnonzero(value[step] >= value[step].max() * 0.99)
        best = best[np.argsort(-value[step, best], kind="stable")]
        taken = best[np.cumsum(np.maximum(cost[step, best], 0)) <= unspent]
        seeds[taken] += steps[step, 0]
        relays[taken] += steps[step, 1]
