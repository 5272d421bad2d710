"""A solved storage problem, as its user reads it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from msgspec import Struct

from coordinator.planning.arrays import Ints
from coordinator.planning.problem import Allocation, Problem


class Share(Struct, frozen=True, gc=False):
    """The seeds and relays that one content gets from one kind of helper."""

    seeds: int
    relays: int
    """For each request."""


class Group(Struct, frozen=True, omit_defaults=True, gc=False):
    """Contents under one name that are treated alike. The numbers are for each of them."""

    name: str
    count: int
    rate: float
    seeds: int
    relays: int
    failure: float
    by_kind: dict[str, Share] | None = None
    """Only with several kinds of helper."""


class Split(Struct, frozen=True):
    """A kind's slots, all its helpers together."""

    slots: int
    seed_slots: int
    relay_slots: float
    """Busy on average."""


class Plan:
    """The seeds and relays for each content, and the failure that they give. `Model.plan` makes one."""

    def __init__(
        self,
        problem: Problem,
        allocation: Allocation,
        lower_bound: float,
        names: Sequence[str] | None,
        counts: Ints,
    ) -> None:
        self._problem = problem
        self._allocation = allocation
        self._names = names
        self._counts = counts
        kinds, seeds, price = problem.kinds, allocation.seeds.sum(axis=0), allocation.price
        relays = problem.relay_load(problem.demand) @ allocation.relays
        self.failure = problem.mean_failure(allocation.seeds, allocation.relays)
        """The share of requests that go to the origin."""
        self.lower_bound = min(lower_bound, self.failure)
        """No plan fails less. For a policy without relays, no plan without them."""
        self.gap = self.failure - self.lower_bound
        self.storage = {
            kind.name: Split(kind.slots, int(seeds[at]), float(relays[at])) for at, kind in enumerate(kinds)
        }
        self.price = {kind.name: float(price.seed[at]) for at, kind in enumerate(kinds)} if price else {}
        """By kind, the failures per day that one more slot would save. Empty if the policy sets none."""

    @cached_property
    def groups(self) -> list[Group]:
        """In the demand's order. A name spans several where its contents straddle the price."""
        problem, kinds = self._problem, [kind.name for kind in self._problem.kinds]
        rows = np.repeat(np.arange(len(self._counts)), self._counts)
        table = np.c_[rows, -self._allocation.seeds, -self._allocation.relays]
        order = np.lexsort(table.T[::-1])
        starts = np.flatnonzero(np.r_[len(order) > 0, (table[order[1:]] != table[order[:-1]]).any(axis=1)])
        firsts = order[starts]
        seeds, relays = self._allocation.seeds[firsts], self._allocation.relays[firsts]
        names = [self._names[row] if self._names else str(row) for row in rows[firsts].tolist()]
        columns = (
            np.diff(np.r_[starts, len(order)]),
            problem.demand[firsts],
            seeds.sum(axis=1),
            relays.sum(axis=1),
        )
        shares = (
            [
                dict(zip(kinds, map(Share, *pair), strict=True))
                for pair in zip(seeds.tolist(), relays.tolist(), strict=True)
            ]
            if len(kinds) > 1
            else [None] * len(names)
        )
        return list(
            map(
                Group,
                names,
                *(column.tolist() for column in columns),
                problem.failure(seeds, relays).tolist(),
                shares,
            )
        )

    def __repr__(self) -> str:
        return f"<Plan: failure {self.failure:.4f}, lower bound {self.lower_bound:.4f}>"
