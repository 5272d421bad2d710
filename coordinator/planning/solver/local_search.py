"""Searching the choices of a few segments together. On a small problem this finds the best plan.

A plan fails more than the bound by its segments' regrets at these prices, plus the price of the slots that
it leaves. So one whose regrets add up to the gap cannot be better, which keeps the search small.
"""

from typing import NamedTuple

import numpy as np

from coordinator.planning.arrays import Floats, Ints
from coordinator.planning.solver.rounding import SLACK, Draft

TRADERS = 40
OPTIONS_EACH = 48
STATES = 12_000
"""Kept over all the steps of the search."""


class _Trader(NamedTuple):
    segment: int
    options: Ints
    regrets: Floats
    """How much more each option costs it than its best, rising."""


def trade(draft: Draft, gap: float) -> None:
    """`gap` is the draft's failures per day over the bound."""
    traders = _traders(draft, gap)
    room, loss, regret, picks = draft.room[None], np.zeros(1), np.zeros(1), np.zeros((1, 0), dtype=np.int64)
    best_picks, best_loss = picks[0], 0.0
    for trader in traders:
        usage, losses = draft.changes(np.array([trader.segment]), trader.options[None])
        state, pick = np.nonzero(regret[:, None] + trader.regrets <= gap + best_loss)
        room, loss = room[state] - usage[0, pick], loss[state] + losses[0, pick]
        regret, fitting = (
            regret[state] + trader.regrets[pick],
            np.where((room >= -SLACK).all(axis=1), loss, np.inf),
        )
        if fitting.min(initial=np.inf) < best_loss - draft.market.floor:
            best = fitting.argmin()
            best_picks, best_loss = np.r_[picks[state[best]], pick[best]], float(fitting[best])
        kept = _most_promising(regret + np.abs(room) @ draft.prices, loss, STATES // len(traders))
        room, loss, regret, picks = (
            room[kept],
            loss[kept],
            regret[kept],
            np.c_[picks[state[kept]], pick[kept]],
        )
    for trader, chosen in zip(traders, best_picks.tolist(), strict=False):
        draft.take(trader.segment, trader.options[chosen])


def _most_promising(promise: Floats, loss: Floats, count: int) -> Ints:
    """Once each, for segments that are alike reach one state in many orders."""
    best = (
        np.argpartition(promise, 3 * count)[: 3 * count]
        if len(promise) > 3 * count
        else np.arange(len(promise))
    )
    distinct: Ints = np.unique(promise[best].round(13) + 1j * loss[best].round(13), return_index=True)[1]
    return best[distinct[:count]]


def _traders(draft: Draft, gap: float) -> list[_Trader]:
    """The segments whose second choice costs them least, most requested first."""
    market, candidates, traders = draft.market, draft.candidates(), []
    for group in market.groups:
        x, y = group.option_set.points(
            group.option_set.options, group.option_set.failures, market.limits.price(draft.prices)
        )
        for segment in np.intersect1d(candidates, group.members).tolist():
            costs = market.problem.demand[segment] * y + x
            within = np.flatnonzero(costs <= costs.min() + gap)
            best = within[np.argsort(costs[within])[:OPTIONS_EACH]]
            if (group.option_set.options[best] != draft.options[segment]).any():
                traders.append(_Trader(segment, group.option_set.options[best], costs[best] - costs.min()))
    traders.sort(key=lambda trader: trader.regrets[:2].max())
    return sorted(traders[:TRADERS], key=lambda trader: -market.problem.demand[trader.segment])
