"""Theorem 1: the efficiency of a relay that must meet a holder, and after that the subscriber."""

from collections.abc import Sequence

import numpy as np

from coordinator.planning.arrays import Floats
from coordinator.planning.contact_processes import Poisson, Process

_LEAST_CHANCE = 1e-300
_CHUNK = 2048
# Shares of the patience. With many seeds all the risk lies in the first moments, so the steps there are fine.
_EDGES = np.unique(np.r_[np.linspace(0, 1, 257), np.geomspace(1e-7, 1 / 32, 112)])


class RelayEfficiency:
    """For a relay that meets its subscriber by `relay`, and each sort of holder by one of `holders`."""

    def __init__(self, relay: Process, holders: Sequence[Process], patience_days: float) -> None:
        self.is_closed_form = all(isinstance(process, Poisson) for process in (relay, *holders))
        self._relay_efficiency = float(relay.efficiency(patience_days))
        if self.is_closed_form:
            self._exposures = np.array([holder.efficiency(patience_days) for holder in holders])
            return
        edges = _EDGES * patience_days
        self._exposures = np.array([holder.efficiency((edges[1:] + edges[:-1]) / 2) for holder in holders])
        # The chance that the last meeting with the subscriber falls in each step.
        self._last_meeting = np.diff(np.r_[relay.silence(patience_days - edges[:-1]), 1.0])

    def __call__(self, holders: Floats) -> Floats:
        """A row of `holders` counts those of each sort."""
        if self.is_closed_form:
            return _equation_12(holders @ self._exposures, self._relay_efficiency)
        distinct, where = np.unique(holders, axis=0, return_inverse=True)
        empty_handed = np.empty(len(distinct))
        for start in range(0, len(distinct), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            empty_handed[chunk] = np.exp(-distinct[chunk] @ self._exposures) @ self._last_meeting
        failure = np.clip(np.exp(-self._relay_efficiency) + empty_handed, _LEAST_CHANCE, 1.0)
        efficiency: Floats = -np.log(failure)[where.ravel()]
        return efficiency


def _equation_12(a: Floats, b: float) -> Floats:
    """In a form that is stable where the two rates are close."""
    least, gap = np.minimum(a, b), np.abs(a - b)
    spread = np.divide(-np.expm1(-gap), gap, out=np.ones_like(gap), where=gap > 0)
    efficiency: Floats = least - np.log1p(least * spread)
    return efficiency
