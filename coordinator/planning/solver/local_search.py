"""Searching the choices of a few segments together. On a small problem this finds the best plan.

A plan fails more than the bound by its segments' regrets at these prices, plus the price of the slots that
it leaves. So one whose regrets add up to the gap cannot be better, which keeps the search small.
"""

from typing import NamedTuple

import numpy as np

from coordinator.planning.arrays import Floats, Ints
from coordinator.planning.solver.rounding import SLACK, Draft

SEGMENTS_SEARCHED = 40
OPTIONS_EACH = 48
STATES = 12_000
"""States kept over all the steps of the search."""


class _Choices(NamedTuple):
    segment: int
    options: Ints
    regrets: Floats
    """How much more each option costs the segment than its best, rising."""


def search_locally(draft: Draft, gap: float) -> None:
    """`gap` is the draft's failures per day over the bound."""
    searched = _worth_searching(draft, gap)
    room, loss, regret, picks = draft.room[None], np.zeros(1), np.zeros(1), np.zeros((1, 0), dtype=np.int64)
    best_picks, best_loss = picks[0], 0.0
    for choices in searched:
        usage, losses = draft.changes(np.array([choices.segment]), choices.options[None])
        state, pick = np.nonzero(regret[:, None] + choices.regrets <= gap + best_loss)
        room, loss = room[state] - usage[0, pick], loss[state] + losses[0, pick]
        regret = regret[state] + choices.regrets[pick]
        fitting = np.where((room >= -SLACK).all(axis=1), loss, np.inf)
        if fitting.min(initial=np.inf) < best_loss - draft.dual.floor:
            best = fitting.argmin()
            best_picks, best_loss = np.r_[picks[state[best]], pick[best]], float(fitting[best])
        kept = _most_promising(regret + np.abs(room) @ draft.prices, loss, STATES // len(searched))
        room, loss, regret = room[kept], loss[kept], regret[kept]
        picks = np.c_[picks[state[kept]], pick[kept]]
    for choices, chosen in zip(searched, best_picks.tolist(), strict=False):
        draft.take(choices.segment, choices.options[chosen])


def _most_promising(promise: Floats, loss: Floats, count: int) -> Ints:
    """Once each, for segments that are alike reach one state in many orders."""
    best = (
        np.argpartition(promise, 3 * count)[: 3 * count]
        if len(promise) > 3 * count
        else np.arange(len(promise))
    )
    distinct: Ints = np.unique(promise[best].round(13) + 1j * loss[best].round(13), return_index=True)[1]
    return best[distinct[:count]]


def _worth_searching(draft: Draft, gap: float) -> list[_Choices]:
    """The segments whose second choice costs them least, most requested first."""
    dual, candidates, searched = draft.dual, draft.candidates(), []
    for group in dual.groups:
        x, y = group.option_set.points(
            group.option_set.options, group.option_set.failures, dual.limits.price(draft.prices)
        )
        for segment in np.intersect1d(candidates, group.members).tolist():
            costs = (dual.problem.demand[segment] * y + x) * dual.problem.weights[segment]
            within = np.flatnonzero(costs <= costs.min() + gap)
            best = within[np.argsort(costs[within])[:OPTIONS_EACH]]
            if (group.option_set.options[best] != draft.options[segment]).any():
                searched.append(_Choices(segment, group.option_set.options[best], costs[best] - costs.min()))
    searched.sort(key=lambda choices: choices.regrets[:2].max())
    return sorted(searched[:SEGMENTS_SEARCHED], key=lambda choices: -dual.problem.traffic[choices.segment])
