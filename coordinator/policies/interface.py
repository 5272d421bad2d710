"""Policies: how storage is shared between seeds and relays, and who is asked to relay."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from coordinator.estimates.contact_rates import ContactRates
from coordinator.planning.arrays import Ints
from coordinator.planning.contact_processes import Poisson
from coordinator.planning.problem import Allocation, Kind, Problem
from coordinator.planning.solver import solve
from coordinator.planning.solver.device_sizes import within_devices
from protocol.errors import BadInput
from protocol.identity import DeviceId


class Modelled(Protocol):
    """A policy that goes by the model's mean rates."""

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
        return within_devices(problem, self._spread)

    def _spread(self, problem: Problem) -> Allocation:
        most, pinned = problem.most_seeds(problem.pinned), problem.pinned
        seeds = [_level(pinned[:, at], most[:, at], kind) for at, kind in enumerate(problem.kinds)]
        return Allocation(np.array(seeds).T, problem.nothing())


def _level(pinned: Ints, most: Ints, kind: Kind) -> Ints:
    """Raise every segment to the highest number of seeds that fits, and the first ones by one more."""

    def up_to(level: int) -> Ints:
        return np.clip(level - pinned, 0, most)

    level = bisect_right(range(kind.helpers + 1), kind.seed_slots, key=lambda level: up_to(level).sum()) - 1
    seeds = up_to(level)
    seeds[np.flatnonzero(up_to(level + 1) > seeds)[: kind.seed_slots - seeds.sum()]] += 1
    return seeds


class Static(_SeedsOnly):
    """All storage is seeds, optimal for the demand."""

    name = "static"

    def allocate(self, problem: Problem) -> Allocation:
        return solve(problem.without_relays())


class Paper:
    """The joint plan. A request reserves slots on the subscriber's most frequent contacts."""

    name = "paper"
    uses_relays = True

    def allocate(self, problem: Problem) -> Allocation:
        allocation = solve(problem)
        # Slots that are kept for relays have no other use, so no request goes without them.
        has_reserve = np.array(
            [kind.slots > kind.seed_slots and kind.max_relays > 0 for kind in problem.kinds]
        )
        is_seeded = (problem.pinned + allocation.seeds).any(axis=1, keepdims=True) | bool(
            problem.access_points
        )
        least = is_seeded & has_reserve
        if (allocation.relays >= least).all():
            return allocation
        # These may queue for their slots, so the bound is no longer one for this plan.
        return replace(allocation, relays=np.maximum(allocation.relays, least), lower_bound=None)

    def rank_relays(self, subscriber: DeviceId, rates: ContactRates) -> Sequence[DeviceId]:
        return rates.most_met(subscriber)


class Lru(_SeedsOnly):
    """No plan. A device keeps what it fetched, serves it, and evicts what has gone unused for longest."""

    name = "lru"

    def allocate(self, problem: Problem) -> Allocation:
        return Allocation(problem.nothing(), problem.nothing())


@dataclass(frozen=True)
class Epidemic(_SeedsOnly):
    """Every device picks up whatever anyone wants while it has room, and keeps it as `lru` does."""

    name = "epidemic"
    seed_share: float = 0.55
    boost: float = 4.0
    """A seed that everyone relays from serves as if it were met this many times as often."""

    def allocate(self, problem: Problem) -> Allocation:
        kinds = [
            replace(
                kind,
                seed_slots=int(kind.seed_slots * (self.seed_share if kind.max_relays else 1)),
                as_seed=Poisson(kind.as_seed.rate * self.boost),
                sizes=None,
            )
            for kind in problem.kinds
        ]
        return replace(solve(replace(problem, kinds=tuple(kinds)).without_relays()), lower_bound=None)


@dataclass(frozen=True)
class Adaptive:
    """Goes by who meets whom and who holds what, in `coordinator.adaptive`. Its parts can be left out."""

    name: str = "adaptive"
    siting: bool = True
    watching: bool = True
    keeping: bool = True
    friends_of_friends: bool = True
    recency: bool = True


Policy = Modelled | Adaptive

POLICIES: dict[str, Policy] = {
    policy.name: policy
    for policy in list[Policy]([Uniform(), Static(), Paper(), Adaptive(), Lru(), Epidemic()])
}


def modelled_policy(name: str) -> Modelled:
    """One whose failure the model predicts."""
    if not isinstance(policy := policy_named(name), Uniform | Static | Paper):
        raise BadInput(
            f"the model cannot predict {policy.name}; choose uniform, static or paper, or emulate it"
        )
    return policy


def policy_named(name: str) -> Policy:
    if name.lower() not in POLICIES:
        raise BadInput(f"there is no policy {name!r}; choose from {', '.join(POLICIES)}")
    return POLICIES[name.lower()]
