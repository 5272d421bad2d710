"""Renewing the plan: gather the estimates, ask the policy, and place the seeds."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from coordinator.content.catalogue import Unit
from coordinator.orders.seed_orders import Placement
from coordinator.planning.arrays import Ints
from coordinator.planning.problem import Allocation, Problem, in_slots
from coordinator.policies.interface import FleetView, Plan, Planner
from coordinator.policies.modelled.census import Census, Scale, cut_down, take_census
from coordinator.policies.modelled.placement import place
from coordinator.scheduling import Steps, aside
from protocol.identity import DeviceId
from protocol.messages.control import Rules
from protocol.units import DAY_S

if TYPE_CHECKING:
    from coordinator.policies.modelled.policy import Modelled

# Moving a seed costs a transfer, and leaves its slot empty until a holder is met.
LEAST_GAIN = 0.005

Pins = dict[DeviceId, set[str]]


class _Standing(NamedTuple):
    """The plan in force, and what stays the same until the fleet or the catalogue changes."""

    units: list[Unit]
    sizes_bytes: Ints
    pins: Pins
    pinned: Ints
    allocation: Allocation
    placed: Ints


class ModelledPlanner(Planner):
    """Places as many seeds as its policy allocates, and moves them only for a plan that is clearly better."""

    def __init__(self, policy: "Modelled", view: FleetView) -> None:
        self.rules, self.plan = Rules(keeps=policy.keeps, shares_downloads=policy.shares_downloads), Plan()
        self.relay_choice = policy.relay_choice(view, self.plan)
        self._policy = policy
        self._view = view
        self._standing: _Standing | None = None
        self._cut: set[DeviceId] = set()

    def renew(self, *, must_adopt: bool) -> Steps[None]:
        view = self._view
        cut = cut_down(members := view.fleet.members(), view)
        members = [cut.get(device.id, device) for device in members]
        if cut.keys() != self._cut:
            self._cut, self._standing = set(cut), None
        standing = None if must_adopt else self._standing
        rates = self.plan.demand = view.demand.rates()
        units = standing.units if standing else self._units()
        sizes_bytes = standing.sizes_bytes if standing else self._sizes_bytes(units)
        scale = Scale.of(sizes_bytes, view.catalogue.segment_bytes)
        known = standing.pins if standing else {}
        pins = {one.id: known[one.id] if one.id in known else view.seeds.pins(one) for one in members}
        settings = view.settings if self._policy.uses_relays else replace(view.settings, relay_reserve=0.0)
        census = take_census(members, pins, scale, view.contacts, settings)
        problem = Problem(
            demand=np.array([rates[name] for name, _ in units], dtype=np.float64),
            pinned=standing.pinned if standing else _pinned(units, census, pins),
            kinds=tuple(census.kinds.values()),
            patience_days=view.settings.patience_s / DAY_S,
            access_points=len(census.access_points),
            as_access_point=census.as_access_point,
            sizes=in_slots(sizes_bytes, scale.slot_bytes),
        )
        allocation = yield from aside(partial(self._policy.allocate, problem))
        if not standing or _gain(problem, standing.allocation, allocation) > LEAST_GAIN:
            placed = yield from self._adopt(units, sizes_bytes // scale.slot_bytes, census, pins, allocation)
            self.plan.failure = _predicted(problem, placed, allocation.relays)
            # The policies break ties by the order of the segments, so among equals the seeds stay put.
            order = np.argsort(-placed.sum(axis=1), kind="stable")
            kept = Allocation(allocation.seeds[order], allocation.relays[order])
            self._standing = _Standing(
                [units[at] for at in order.tolist()],
                sizes_bytes[order],
                pins,
                problem.pinned[order],
                kept,
                placed[order],
            )
        else:
            self.plan.failure = _predicted(problem, standing.placed, standing.allocation.relays)
        self.plan.rates, self.plan.lower_bound = census.people, allocation.lower_bound
        if self.rules.keeps:
            self.plan.failure = None  # The model knows nothing of kept copies.

    def _units(self) -> list[Unit]:
        """The most seeded first."""
        held, contents = self._view.seeds.copies(), self._view.catalogue.contents
        units = [
            (name, index)
            for name, content in contents.items()
            for index in range(len(content.manifest.digests))
        ]
        return sorted(units, key=lambda unit: -held[unit])

    def _sizes_bytes(self, units: list[Unit]) -> Ints:
        return np.fromiter(map(self._view.catalogue.size_bytes, units), np.int64, len(units))

    def _adopt(
        self, units: list[Unit], sizes: Ints, census: Census, pins: Pins, allocation: Allocation
    ) -> Steps[Ints]:
        """Returns the seeds that were placed. A pinned file is not seeded again, so they may be fewer."""
        by_demand, placement = sorted(units, key=lambda unit: -self.plan.demand[unit[0]]), Placement()
        size_of = dict(zip(units, sizes.tolist(), strict=True))
        for seeds, slots in zip(allocation.seeds.T.tolist(), census.seed_slots.values(), strict=True):
            targets = dict(zip(units, seeds, strict=True))
            targets = {unit: targets[unit] for unit in by_demand}
            placement |= yield from aside(
                partial(place, targets, slots, pins, self._view.seeds.placement, self._view.random, size_of)
            )
        self.plan.seeds_moved = yield from self._view.seeds.adopt(placement, census.access_points)
        self.plan.kinds = list(census.kinds)
        self.plan.relays = dict(zip(units, allocation.relays.tolist(), strict=True))
        placed = [self._view.seeds.copies(devices) for devices in census.seed_slots.values()]
        return np.array([[copies.get(unit, 0) for unit in units] for copies in placed], dtype=np.int64).T


def _pinned(units: list[Unit], census: Census, pins: Pins) -> Ints:
    by_kind = [
        Counter(name for device in devices for name in pins[device]) for devices in census.seed_slots.values()
    ]
    return np.array([[counts.get(name, 0) for name, _ in units] for counts in by_kind], dtype=np.int64).T


def _predicted(problem: Problem, seeds: Ints, relays: Ints) -> float | None:
    possible = np.minimum(relays, problem.most_relays(problem.pinned + seeds))
    return problem.mean_failure(seeds, possible) if len(seeds) else None


def _gain(problem: Problem, old: Allocation, new: Allocation) -> float:
    """The fall in failure. Relay load grows with demand, so the old plan pays for any slots that it lacks."""
    failure = problem.mean_failure(old.seeds, old.relays) - problem.mean_failure(new.seeds, new.relays)
    lacking = np.maximum(
        0.0, problem.slots_used(old.seeds, old.relays) - problem.slots_used(new.seeds, new.relays)
    )
    return failure + (float(new.price.relay @ lacking / problem.traffic.sum()) if new.price else 0.0)
