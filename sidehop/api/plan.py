"""A solved storage problem, as its user reads it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np
from msgspec import Struct

from coordinator.planning.arrays import Ints
from coordinator.planning.problem import Allocation, Problem
from protocol.manifest import DEFAULT_SEGMENT_BYTES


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
    size_bytes: int | None = None
    """Only with sizes."""


class Split(Struct, frozen=True):
    """A kind's slots, all its helpers together. Each is 2 MB, so contents of other sizes take fractions."""

    slots: float
    seed_slots: float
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
        slot_bytes: int | None,
    ) -> None:
        """`slot_bytes` is what the problem counts in, if the contents have sizes."""
        self._slot_bytes = slot_bytes
        self._problem = problem
        self._allocation = allocation
        self._names = names
        self._counts = counts
        kinds, seeds, price = problem.kinds, problem.weights @ allocation.seeds, allocation.price
        relays = problem.relay_loads @ allocation.relays
        self.failure = problem.mean_failure(allocation.seeds, allocation.relays)
        """The share that goes to the origin."""
        self.failure_of: Literal["requests", "bytes"] = "bytes" if slot_bytes else "requests"
        """What that is a share of."""
        self.lower_bound = min(lower_bound, self.failure)
        """No plan fails less. For a policy without relays, no plan without them."""
        self.gap = self.failure - self.lower_bound
        self.storage = {
            kind.name: Split(
                self._full_slots(kind.slots),
                self._full_slots(int(seeds[at])),
                float(self._full_slots(float(relays[at]))),
            )
            for at, kind in enumerate(kinds)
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
        sizes, slot_bytes = problem.weights[firsts], self._slot_bytes
        sizes_bytes = (sizes.astype(np.int64) * slot_bytes).tolist() if slot_bytes else [None] * len(names)
        return list(
            map(
                Group,
                names,
                *(column.tolist() for column in columns),
                (problem.failure(seeds, relays) * (sizes > 0)).tolist(),
                shares,
                sizes_bytes,
            )
        )

    def _full_slots(self, slots: float) -> float:
        if self._slot_bytes is None or self._slot_bytes == DEFAULT_SEGMENT_BYTES:
            return slots
        return slots * self._slot_bytes / DEFAULT_SEGMENT_BYTES

    def __repr__(self) -> str:
        return f"<Plan: failure {self.failure:.4f}, lower bound {self.lower_bound:.4f}>"
