"""From a mixture of responses to whole numbers that fit: deal it out, trim it, and fill it."""

from functools import cache
from itertools import permutations

import numpy as np

from coordinator.planning.auction import Outcome
from coordinator.planning.contacts import Floats, Ints
from coordinator.planning.draft import CANDIDATES, SLACK, Draft
from coordinator.planning.market import Market

_GOLDEN = (5**0.5 - 1) / 2


def deal(market: Market, outcome: Outcome) -> tuple[Draft, list[Ints]]:
    """Each segment follows one response, spread evenly by their shares. Also returns the responses."""
    problem, responses = market.problem, []
    for _, response in outcome.mixture:
        responses.append(np.c_[problem.nothing(), problem.nothing()])
        for shelf, runs in zip(market.shelves, response.runs, strict=True):
            responses[-1][shelf.members] = np.repeat(runs.options, runs.counts, axis=0)
    options = responses[0].copy()
    straddling = np.unique(np.concatenate([np.nonzero(one != options)[0] for one in responses]))
    ends = np.cumsum([share for share, _ in outcome.mixture])[:-1]
    followed = np.searchsorted(ends, (np.arange(len(straddling)) * _GOLDEN + 0.5) % 1)
    for at, one in enumerate(responses):
        options[straddling[followed == at]] = one[straddling[followed == at]]
    return Draft(market, outcome.prices, options), responses


def trim(draft: Draft, responses: list[Ints]) -> None:
    """Until it fits, make the move that wastes least for the excess that it removes."""
    while not draft.fits:
        moves = _Moves(draft, draft.candidates(), responses)
        if not _relieve(draft, moves):
            # No usual candidate uses the budget that is over, so those that use most of it give way.
            usage = draft.market.budgets.usage(draft.options, np.array(1.0), draft.loads)[
                :, draft.room.argmin()
            ]
            has_moved = _relieve(draft, _Moves(draft, np.argsort(-usage)[:CANDIDATES], responses))
            assert has_moved


def fill(draft: Draft, responses: list[Ints]) -> None:
    """While a move fits and helps, make the one that saves most for its price."""
    moves, floor = _Moves(draft, draft.candidates(), responses), draft.market.floor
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
        waste = regret + np.maximum(0.0, idled) @ draft.prices + draft.market.floor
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
        near = self._draft.options[segments, None] + _steps(len(self._draft.market.problem.kinds))
        return np.concatenate([near, *(response[segments, None] for response in self._responses)], axis=1)


@cache
def _steps(kinds: int) -> Ints:
    """One more, one fewer, one in place of another, or a seed together with a relay."""
    each = np.eye(2 * kinds, dtype=np.int64)
    swaps = [one - other for one, other in permutations(each, 2)]
    return np.array([*each, *-each, *swaps, *(each[:kinds] + each[kinds:])])
