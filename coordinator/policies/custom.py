"""A policy that a user wrote, through `sidehop.Policy`."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from coordinator.estimates.contact_rates import ContactRates
from coordinator.planning.arrays import Floats, Ints
from coordinator.planning.problem import Allocation, Problem
from coordinator.policies.modelled.policy import Modelled
from protocol.errors import BadInput


class _UsersPolicy(Protocol):
    @property
    def name(self) -> str: ...

    def seeds(self, demand: Floats, helpers: int, slots: int) -> ArrayLike: ...

    def relays(self, demand: Floats, seeds: Ints) -> ArrayLike: ...

    def rank_relays(self, subscriber: str, contacts: list[str]) -> Sequence[str]: ...


class CustomPolicy(Modelled):
    """A user's policy behind the coordinator's interface. It is held to the same storage as any other."""

    def __init__(self, policy: _UsersPolicy, *, uses_relays: bool) -> None:
        self._policy = policy
        self.name = policy.name
        self.uses_relays = uses_relays

    def allocate(self, problem: Problem) -> Allocation:
        seeds, relays, demand = problem.nothing(), problem.nothing(), problem.demand
        if not len(demand):
            return Allocation(seeds, relays)
        for at, kind in enumerate(problem.kinds):
            wished = self._counts(
                "seeds", self._policy.seeds(demand.copy(), kind.seed_helpers, kind.seed_slots), demand
            )
            if wished.sum() > kind.seed_slots + 0.5:
                raise BadInput(
                    f"{self.name} asks for {wished.sum():,.0f} seeds; there are {kind.seed_slots:,} slots"
                )
            seeds[:, at] = np.diff(np.r_[0, np.minimum(np.cumsum(wished).round(), kind.seed_slots)])
        seeds = np.minimum(seeds, problem.most_seeds(problem.pinned))
        relays[:] = self._counts(
            "relays", self._policy.relays(demand.copy(), (problem.pinned + seeds).sum(axis=1)), demand
        )[:, None].round()
        return Allocation(seeds, np.minimum(relays, problem.most_relays(problem.pinned + seeds)))

    def rank_relays(self, subscriber: str, rates: ContactRates) -> Sequence[str]:
        ranked: object = self._policy.rank_relays(subscriber, rates.most_met(subscriber))
        if isinstance(ranked, Iterable) and not isinstance(ranked, str):
            ranked = list(ranked)
            if all(isinstance(node, str) for node in ranked):
                return ranked
        raise BadInput(f"{self.name}.rank_relays gave {ranked!r}; return a list of nodes")

    def _counts(self, what: str, given: ArrayLike, demand: Floats) -> Floats:
        with suppress(TypeError, ValueError):
            counts = np.asarray(given, dtype=np.float64)
            if counts.shape in ((), demand.shape) and ((counts >= 0) & (counts < 1e15)).all():
                return np.broadcast_to(counts, demand.shape)
        raise BadInput(f"{self.name}.{what} gave no count for each segment; return numbers from zero up")
