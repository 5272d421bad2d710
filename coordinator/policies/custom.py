"""A policy that a user wrote, through `sidehop.Policy`."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from coordinator.estimates.contact_rates import ContactRates
from coordinator.planning.arrays import Floats
from coordinator.planning.problem import Allocation, Problem
from coordinator.policies.modelled.policy import Modelled
from machine import user_code
from protocol.errors import BadInput


class CustomPolicy(Modelled):
    """A user's policy behind the coordinator's interface. It is held to the same storage as any other."""

    def __init__(self, policy: object, name: str, *, uses_relays: bool, from_file: bool) -> None:
        self._policy = policy
        self._from_file = from_file
        self.name = name
        self.uses_relays = uses_relays

    def allocate(self, problem: Problem) -> Allocation:
        seeds, relays, demand = problem.nothing(), problem.nothing(), problem.demand
        if not len(demand):
            return Allocation(seeds, relays)
        for at, kind in enumerate(problem.kinds):
            # A user's policy counts seeds, so its slot is a segment of the mean size.
            slots = kind.seed_slots * len(demand) // int(problem.weights.sum())
            wished = self._counts(
                "seeds", self._call("seeds", demand.copy(), kind.seed_helpers, slots), demand
            )
            if wished.sum() > slots + 0.5:
                raise BadInput(f"{self.name} asks for {wished.sum():,.0f} seeds; there are {slots:,} slots")
            whole = np.diff(np.r_[0, np.minimum(np.cumsum(wished).round(), slots)])
            allowed = np.minimum(whole, problem.most_seeds(problem.pinned)[:, at])
            seeds[:, at] = _scaled_to_fit(allowed, problem, kind.seed_slots)
        relays[:] = self._counts(
            "relays", self._call("relays", demand.copy(), (problem.pinned + seeds).sum(axis=1)), demand
        )[:, None].round()
        return Allocation(seeds, np.minimum(relays, problem.most_relays(problem.pinned + seeds)))

    def rank_relays(self, subscriber: str, rates: ContactRates) -> Sequence[str]:
        ranked: object = self._call("rank_relays", subscriber, rates.most_met(subscriber))
        if isinstance(ranked, Iterable) and not isinstance(ranked, str):
            ranked = list(ranked)
            if all(isinstance(node, str) for node in ranked):
                return ranked
        raise BadInput(f"{self.name}.rank_relays gave {ranked!r}; return a list of nodes")

    def _call(self, method: str, *arguments: object) -> Any:
        """A program that passed the policy itself gets its own exceptions back, as they were raised."""
        if self._from_file:
            return user_code.call(self._policy, method, *arguments)
        return getattr(self._policy, method)(*arguments)

    def _counts(self, what: str, given: ArrayLike, demand: Floats) -> Floats:
        with suppress(TypeError, ValueError):
            counts = np.asarray(given, dtype=np.float64)
            if counts.shape in ((), demand.shape) and ((counts >= 0) & (counts < 1e15)).all():
                return np.broadcast_to(counts, demand.shape)
        raise BadInput(f"{self.name}.{what} gave no count for each segment; return numbers from zero up")


def _scaled_to_fit(seeds: Floats, problem: Problem, slots: int) -> Floats:
    """Seeds of the larger segments may take more bytes than there are. The most requested are rounded up."""
    if (needed := problem.weights @ seeds) <= slots:
        return seeds
    fewer: Floats = np.floor(seeds * slots / needed)
    order = np.argsort(-problem.demand, kind="stable")
    cut = order[fewer[order] < seeds[order]]
    fewer[cut[np.cumsum(problem.weights[cut]) <= slots - problem.weights @ fewer]] += 1
    return fewer
