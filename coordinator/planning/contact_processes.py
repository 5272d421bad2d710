"""Contact processes. The model needs one thing of each: the chance of no contact in a given time."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from coordinator.planning.arrays import Floats
from protocol.errors import BadInput

MAX_RATE = 1e9
_THINNING_STEPS = 1024
_NEVER_SILENT = 1e-300


def check_rate(what: str, rate: float) -> None:
    if not (isinstance(rate, Real) and 0 <= float(rate) <= MAX_RATE):
        shown = f"{rate:g}" if isinstance(rate, float) else repr(rate)
        raise BadInput(f"{what} cannot be {shown}; give a number per day, from 0 to {MAX_RATE:,.0f}")


class Process(ABC):
    """How two devices meet: a renewal process, with time in days."""

    rate: float
    """Contacts per day."""

    @abstractmethod
    def silence(self, days: ArrayLike) -> Floats:
        """Equation (5): the chance that they do not meet within so many days of a random moment."""

    def efficiency(self, days: ArrayLike) -> Floats:
        """Equation (9)."""
        efficiency: Floats = -np.log(np.clip(self.silence(days), _NEVER_SILENT, 1.0))
        return efficiency

    def thinned(self, loss: float, horizon_days: float) -> "Process":
        """What is left, up to the horizon, if each contact is useless with this chance.

        Only for Poisson contacts is that the same process at a lower rate: a gap becomes a sum of gaps.
        """
        if not (loss and self.rate):
            return self
        days = np.arange(_THINNING_STEPS + 2) * horizon_days / _THINNING_STEPS
        silence, contacts_per_step = self.silence(days), self.rate * days[1]
        # The chance that a gap is longer than so many steps, and the same up to the next useful contact.
        longer = -np.diff(silence) / contacts_per_step
        gap, until_useful = -np.diff(longer), np.zeros_like(longer)
        for step in range(len(longer)):
            wasted_first = loss * gap[:step] @ until_useful[:step][::-1]
            until_useful[step] = (longer[step] + wasted_first) / max(
                1 - loss * (1 - longer[0]), _NEVER_SILENT
            )
        from_apart = silence[0] - np.r_[0.0, np.cumsum(until_useful)[:-1]] * contacts_per_step * (1 - loss)
        return _Tabulated(
            self.rate * (1 - loss), days[:-1], from_apart + (1 - silence[0]) * loss * until_useful
        )


@dataclass(frozen=True)
class _Regular(Process, ABC):
    rate: float

    def __post_init__(self) -> None:
        check_rate("a contact rate", self.rate)


class Poisson(_Regular):
    """Contacts at random."""

    def silence(self, days: ArrayLike) -> Floats:
        silence: Floats = np.exp(-self.efficiency(days))
        return silence

    def efficiency(self, days: ArrayLike) -> Floats:
        return self.rate * np.asarray(days, dtype=np.float64)

    def thinned(self, loss: float, horizon_days: float) -> Process:
        return Poisson(self.rate * (1 - loss))


class Periodic(_Regular):
    """Contacts like clockwork."""

    def silence(self, days: ArrayLike) -> Floats:
        return np.maximum(0.0, 1 - self.rate * np.asarray(days, dtype=np.float64))


@dataclass(frozen=True)
class Pareto(_Regular):
    """Heavy-tailed gaps: the chance that one lasts over `t` falls as `t ** -shape`."""

    shape: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.shape, Real) and 1 < float(self.shape) < math.inf):
            raise BadInput(f"a Pareto shape cannot be {self.shape!r}; the mean gap is finite only above 1")

    def silence(self, days: ArrayLike) -> Floats:
        means, shortest = self.rate * np.asarray(days, dtype=np.float64), 1 - 1 / self.shape
        tail = (shortest / np.maximum(means, shortest)) ** (self.shape - 1) / self.shape
        return np.where(means < shortest, 1 - means, tail)


class Measured(Process):
    """Gaps as they were observed, in days.

    `observed_days` is the time over which they were, if that held more than the gaps: contacts that
    lasted, and `unmet_days` of pairs that never met.
    """

    def __init__(
        self, gaps_days: ArrayLike, observed_days: float | None = None, unmet_days: float = 0.0
    ) -> None:
        try:
            self._gaps = np.sort(np.asarray(gaps_days, dtype=np.float64).ravel())
            self._observed_days = self._gaps.sum() + unmet_days if observed_days is None else observed_days
            is_usable = (
                ((self._gaps >= 0) & (self._gaps < math.inf)).all()
                and 0 <= unmet_days <= self._observed_days
                and 0 < self._observed_days < math.inf
            )
        except (TypeError, ValueError):
            is_usable = False
        if not is_usable:
            raise BadInput(
                "these gaps cannot be used; give finite numbers of days, none negative and not all zero"
            )
        self.rate = len(self._gaps) / self._observed_days
        self._tails = np.r_[np.cumsum(self._gaps[::-1])[::-1], 0.0] + unmet_days

    def silence(self, days: ArrayLike) -> Floats:
        window = np.asarray(days, dtype=np.float64)
        shorter = np.searchsorted(self._gaps, window)
        silent_days = self._tails[shorter] - (len(self._gaps) - shorter) * window
        silence: Floats = np.clip(silent_days / self._observed_days, 0.0, 1.0)
        return silence


@dataclass(frozen=True, eq=False)
class _Tabulated(Process):
    rate: float
    days: Floats
    silences: Floats

    def silence(self, days: ArrayLike) -> Floats:
        return np.maximum(0.0, np.interp(np.asarray(days, dtype=np.float64), self.days, self.silences))
