"""A global solver for the joint problem.

The problem is not convex, so descent can stop at a local optimum. Instead, storage gets a price.

1. At a given price each segment's best choice is found exactly, on its own (`best_response.py`).
2. The price is searched until the choices just fit (`prices.py`).
3. The segments that straddle it are settled (`rounding.py`, `segment_sizes.py`, `local_search.py`).

The dual value at that price bounds how far the answer is from the best.
"""

from dataclasses import replace

import numpy as np

from coordinator.planning.arrays import Floats, Ints
from coordinator.planning.problem import Allocation, Price, Problem
from coordinator.planning.solver.best_response import DualProblem, OptionSet
from coordinator.planning.solver.device_sizes import within_devices
from coordinator.planning.solver.local_search import search_locally
from coordinator.planning.solver.prices import find_prices
from coordinator.planning.solver.rounding import Draft, fill, round_mixture, trim
from coordinator.planning.solver.segment_sizes import settle_by_size

FEW_SEGMENTS = 10
CLOSE_ENOUGH = 1e-3
"""Beyond a few segments, a plan within this share of its bound is not worth the search for a better one."""
_NEGLIGIBLE = 1e-9


def solve(problem: Problem) -> Allocation:
    """Whole numbers of seeds and relays that fit, with the least failure found."""
    return within_devices(problem, _solve_pooled)


def _solve_pooled(problem: Problem) -> Allocation:
    asked = _by_demand(problem)
    return _spread_back(problem, asked, _solve_sorted(problem.only(asked)))


def _solve_sorted(problem: Problem) -> Allocation:
    if not len(problem.demand):
        return Allocation(problem.nothing(), problem.nothing(), lower_bound=0.0)
    dual, requests = DualProblem(problem), float(problem.traffic.sum())
    pricing = find_prices(dual)
    draft, responses = round_mixture(dual, pricing)
    if problem.sizes is not None and len(problem.demand) > FEW_SEGMENTS:
        draft = settle_by_size(draft, responses, _solve_sorted)
    trim(draft, responses)
    fill(draft, responses)
    failure, bound = problem.mean_failure(*np.hsplit(draft.options, 2)), max(0.0, pricing.bound / requests)
    tolerance = CLOSE_ENOUGH * max(failure, CLOSE_ENOUGH) if len(problem.demand) > FEW_SEGMENTS else 0.0
    if failure - bound > tolerance + _NEGLIGIBLE:
        search_locally(draft, (failure - bound) * requests)
        fill(draft, responses)
    seeds, relays = np.hsplit(_largest_first(dual, draft.options), 2)
    return Allocation(seeds, relays, dual.limits.price(draft.prices), bound)


def choose_alone(problem: Problem, rate: float, price: Price) -> tuple[Ints, Ints]:
    """Section 5.2: an unpinned segment's seeds and relays. It needs nothing of the other segments."""
    option_set = OptionSet(problem, np.zeros(len(problem.kinds), dtype=np.int64))
    if rate:
        option_set.explore(price, rate, rate)
    hull = option_set.hull(price)
    seeds, relays = np.hsplit(option_set.options[hull.corners[hull.at(np.array(rate))]] * (rate > 0), 2)
    return seeds, relays


def in_categories(demand: Floats, ratio: float) -> Floats:
    """Section 5.4: each rate becomes the mean of its category, whose edges are the powers of `ratio`."""
    is_asked = demand > 0
    _, category = np.unique(np.floor(np.log(demand[is_asked]) / np.log(ratio) + 1e-9), return_inverse=True)
    rates = demand.copy()
    rates[is_asked] = (np.bincount(category, demand[is_asked]) / np.bincount(category))[category]
    return rates


def fit_to(problem: Problem, allocation: Allocation) -> Allocation:
    """An allocation for approximate demand, trimmed to fit the true one, with the true bound."""
    if not problem.traffic.any() or allocation.price is None:
        return allocation
    asked = _by_demand(problem)
    dual = DualProblem(problem.only(asked))
    pricing = find_prices(dual)
    draft = Draft(dual, pricing.prices, np.c_[allocation.seeds, allocation.relays][asked])
    trim(draft, [])
    seeds, relays = np.hsplit(draft.options, 2)
    bound = max(0.0, pricing.bound / float(problem.traffic.sum()))
    return _spread_back(problem, asked, Allocation(seeds, relays, allocation.price, bound))


def _by_demand(problem: Problem) -> Ints:
    """The segments of which anything is requested, the least often first."""
    order = np.argsort(problem.demand, kind="stable")
    return order[problem.traffic[order] > 0]


def _spread_back(problem: Problem, segments: Ints, allocation: Allocation) -> Allocation:
    seeds, relays = problem.nothing(), problem.nothing()
    seeds[segments], relays[segments] = allocation.seeds, allocation.relays
    return replace(allocation, seeds=seeds, relays=relays)


def _largest_first(dual: DualProblem, options: Ints) -> Ints:
    """Among segments that are alike, the first in the problem's order get the most, so a plan holds still."""
    for group in dual.groups:
        is_repeat = group.rates[1:] == group.rates[:-1]
        members = group.members[np.r_[is_repeat, False] | np.r_[False, is_repeat]]
        alike, likeness = options[members], (dual.problem.weights[members], dual.problem.demand[members])
        options[members[np.lexsort(likeness)]] = alike[np.lexsort((*-alike.T[::-1], *likeness))]
    return options
