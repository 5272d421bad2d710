"""From a mixture of responses to whole numbers that fit: round it, trim it, and fill it."""

from functools import cache
from itertools import permutations

import numpy as np

from coordinator.planning.arrays import Floats, Ints
from coordinator.planning.solver.best_response import DualProblem
from coordinator.planning.solver.prices import Pricing

CANDIDATES = 256
SLACK = 1e-9
_ONE = np.array(1.0)
_GOLDEN = (5**0.5 - 1) / 2


class Draft:
    """A whole-number choice for each segment while it is being adjusted, and the room that it leaves."""

    def __init__(self, dual: DualProblem, prices: Floats, options: Ints) -> None:
        self.dual = dual
        self.prices = prices + dual.floor
        self.options = options
        self.sizes, self.loads = dual.problem.weights, dual.problem.relay_loads
        seeds, relays = np.hsplit(options, 2)
        totals = np.r_[self.sizes @ seeds, self.loads @ relays]
        self.room = dual.limits.limits - dual.limits.usage(totals, _ONE, _ONE)

    @property
    def fits(self) -> bool:
        return bool((self.room >= -SLACK).all())

    def take(self, segment: int, option: Ints) -> None:
        self.room = self.room - self.dual.limits.usage(
            option - self.options[segment], self.sizes[segment], self.loads[segment]
        )
        self.options[segment] = option

    def changes(self, segments: Ints, options: Ints) -> tuple[Floats, Floats]:
        """For each segment and each of its options: the further usage, and the further failures per day.

        An option that is not allowed adds infinitely many.
        """
        problem = self.dual.problem
        both = np.concatenate([self.options[segments, None], options], axis=1)
        pinned = problem.pinned[segments, None]
        seeds, relays = np.dsplit(np.maximum(both, 0), 2)
        shape = -1, len(problem.kinds)
        failure = problem.failure((pinned + seeds).reshape(shape), relays.reshape(shape)).reshape(
            both.shape[:2]
        )
        is_within = (seeds <= problem.most_seeds(pinned)) & (relays <= problem.most_relays(pinned + seeds))
        is_allowed = (both >= 0).all(axis=-1) & is_within.all(axis=-1)
        loss = np.where(is_allowed, (failure - failure[:, :1]) * problem.traffic[segments, None], np.inf)
        sizes, loads = self.sizes[segments, None], self.loads[segments, None]
        return self.dual.limits.usage(options - both[:, :1], sizes, loads), loss[:, 1:]

    def candidates(self) -> Ints:
        """Segments worth changing: where neighbours by demand differ, both are nearly indifferent."""
        order = np.concatenate([group.members for group in self.dual.groups])
        if len(order) <= CANDIDATES:
            return order
        options = self.options.take(order, axis=0)
        edges = np.unique(np.nonzero(options[1:] != options[:-1])[0])
        depth = max(1, CANDIDATES // (2 * len(edges) + 2))
        spread = edges[np.linspace(0, len(edges) - 1, min(len(edges), CANDIDATES // 2)).astype(int)]
        near = np.r_[0, spread, len(order) - 1][:, None] + np.arange(1 - depth, depth + 1)
        candidates: Ints = order[np.unique(np.clip(near, 0, len(order) - 1))]
        return candidates


def round_mixture(dual: DualProblem, pricing: Pricing) -> tuple[Draft, list[Ints]]:
    """Each segment follows one response, spread evenly by their shares. Also returns the responses."""
    problem, responses = dual.problem, []
    for _, response in pricing.mixture:
        responses.append(np.c_[problem.nothing(), problem.nothing()])
        for group, runs in zip(dual.groups, response.runs, strict=True):
            responses[-1][group.members] = np.repeat(runs.options, runs.counts, axis=0)
    options = responses[0].copy()
    straddling = np.unique(np.concatenate([np.nonzero(one != options)[0] for one in responses]))
    shares = np.array([share for share, _ in pricing.mixture])
    if problem.sizes is None:
        followed = np.searchsorted(np.cumsum(shares)[:-1], (np.arange(len(straddling)) * _GOLDEN + 0.5) % 1)
    else:
        followed = _deal_by_size([one[straddling] for one in responses], shares, problem.sizes[straddling])
    for at, one in enumerate(responses):
        options[straddling[followed == at]] = one[straddling[followed == at]]
    return Draft(dual, pricing.prices, options), responses


def _deal_by_size(choices: list[Ints], shares: Floats, sizes: Floats) -> Ints:
    """Segments with the same choices are cut into a run for each response, with its share of their bytes.

    The first get the most seeds, so that a plan holds still.
    """
    richest = np.argsort([-np.hsplit(one, 2)[0].sum() for one in choices], kind="stable")
    table, followed = np.hstack(choices), np.zeros(len(sizes), dtype=np.int64)
    order = np.lexsort(table.T)
    for alike in np.split(order, 1 + np.flatnonzero(np.diff(table[order], axis=0).any(axis=1))):
        middles = (np.cumsum(sizes[alike]) - sizes[alike] / 2) / sizes[alike].sum()
        followed[alike] = richest[np.searchsorted(np.cumsum(shares[richest])[:-1], middles)]
    return followed


def trim(draft: Draft, responses: list[Ints]) -> None:
    """Until it fits, make the move that wastes least for the excess that it removes."""
    while not draft.fits:
        moves = _Moves(draft, draft.candidates(), responses)
        if not _relieve(draft, moves):
            # No usual candidate uses the slot limit that is exceeded, so those that use most of it give way.
            usage = draft.dual.limits.usage(draft.options, draft.sizes, draft.loads)[:, draft.room.argmin()]
            has_moved = _relieve(draft, _Moves(draft, np.argsort(-usage)[:CANDIDATES], responses))
            assert has_moved


def fill(draft: Draft, responses: list[Ints], among: Ints | None = None) -> None:
    """While a move fits and helps, make the one that saves most for its price."""
    if not len(segments := draft.candidates() if among is None else among):
        return
    moves, floor = _Moves(draft, segments, responses), draft.dual.floor
    for _ in range(4 * CANDIDATES):
        helps = (moves.loss < -floor) & (moves.usage <= draft.room + SLACK).all(axis=-1)
        if not helps.any():
            return
        moves.make(
            np.where(helps, -moves.loss / np.maximum(moves.usage @ draft.prices, floor * SLACK), -np.inf)
        )


def _relieve(draft: Draft, moves: "_Moves") -> bool:
    """Says whether any move helped."""
    has_moved = False
    while not draft.fits:
        relief = np.maximum(0.0, -draft.room).sum() - np.maximum(0.0, moves.usage - draft.room).sum(axis=-1)
        helps = (relief > 0) & np.isfinite(moves.loss)
        if not helps.any():
            break
        regret = np.maximum(0.0, moves.loss + moves.usage @ draft.prices)
        idled = np.maximum(0.0, draft.room - moves.usage) - np.maximum(0.0, draft.room)
        waste = regret + np.maximum(0.0, idled) @ draft.prices + draft.dual.floor
        moves.make(np.where(helps, -waste / np.maximum(relief, SLACK), -np.inf))
        has_moved = True
    return has_moved


class _Moves:
    """What some segments could change to: one step from where each is, or what a response had it choose."""

    def __init__(self, draft: Draft, segments: Ints, responses: list[Ints]) -> None:
        self._draft = draft
        self._segments = segments
        self._responses = responses
        self._options = self._alternatives(segments)
        self.usage, self.loss = draft.changes(segments, self._options)

    def make(self, merits: Floats) -> None:
        at, move = np.unravel_index(merits.argmax(), merits.shape)
        self._draft.take(int(self._segments[at]), self._options[at, move])
        one = slice(at, at + 1)
        self._options[one] = self._alternatives(self._segments[one])
        self.usage[one], self.loss[one] = self._draft.changes(self._segments[one], self._options[one])

    def _alternatives(self, segments: Ints) -> Ints:
        near = self._draft.options[segments, None] + _steps(len(self._draft.dual.problem.kinds))
        return np.concatenate([near, *(response[segments, None] for response in self._responses)], axis=1)


@cache
def _steps(kinds: int) -> Ints:
    """One more, one fewer, one in place of another, or a seed together with a relay."""
    each = np.eye(2 * kinds, dtype=np.int64)
    swaps = [one - other for one, other in permutations(each, 2)]
    return np.array([*each, *-each, *swaps, *(each[:kinds] + each[kinds:])])
