"""Policies: how storage is shared between seeds and relays, and who is asked to relay."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from coordinator.contact_rates import ContactRates
from coordinator.planning.problem import Allocation, Problem
from coordinator.planning.solver import solve
from protocol.errors import BadInput
from protocol.identity import DeviceId


class Policy(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def uses_relays(self) -> bool: ...

    def allocate(self, problem: Problem) -> Allocation: ...

    def rank_relays(self, subscriber: DeviceId, rates: ContactRates) -> Sequence[DeviceId]:
        """Whom to ask, best first. Those with no free relay slot are passed over."""


class _SeedsOnly:
    uses_relays = False

    def rank_relays(self, subscriber: DeviceId, rates: ContactRates) -> Sequence[DeviceId]:
        return ()


class Uniform(_SeedsOnly):
    """All storage is seeds, spread evenly."""

    name = "uniform"

    def allocate(self, problem: Problem) -> Allocation:
        seeds = np.zeros_like(problem.pinned)
        most = problem.most_seeds(problem.pinned)
        left = problem.seed_slots
        for level in range(problem.helpers):
            takers = np.flatnonzero((problem.pinned + seeds == level) & (seeds < most))[:left]
            seeds[takers] += 1
            left -= len(takers)
            if not left:
                break
        return Allocation(seeds, np.zeros_like(seeds))


class Static(_SeedsOnly):
    """All storage is seeds, optimal for the demand."""

    name = "static"

    def allocate(self, problem: Problem) -> Allocation:
        return solve(replace(problem, max_relays=0, slots=problem.seed_slots))


class Paper:
    """The joint plan. A request reserves slots on the subscriber's most frequent contacts."""

    name = "paper"
    uses_relays = True

    def allocate(self, problem: Problem) -> Allocation:
        allocation = solve(problem)
        if problem.slots > problem.seed_slots and problem.max_relays:
            # Slots that are kept for relays have no other use, so no request goes without them.
            is_seeded = problem.pinned + allocation.seeds > 0
            return replace(allocation, relays=np.maximum(allocation.relays, is_seeded))
        return allocation

    def rank_relays(self, subscriber: DeviceId, rates: ContactRates) -> Sequence[DeviceId]:
        return rates.most_met(subscriber)


POLICIES: dict[str, Policy] = {"uniform": Uniform(), "static": Static(), "paper": Paper()}


def policy_named(name: str) -> Policy:
    if name.lower() not in POLICIES:
        raise BadInput(f"there is no policy {name!r}; choose from {', '.join(POLICIES)}")
    return POLICIES[name.lower()]
