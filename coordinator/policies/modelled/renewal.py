"""Renewing the plan: gather the estimates, ask the policy, and place the seeds."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from coordinator.content.catalogue import Content, Unit
from coordinator.orders.seed_orders import Placement
from coordinator.planning.arrays import Ints
from coordinator.planning.problem import Allocation, Problem, in_slots
from coordinator.policies.interface import FleetView, Plan, Planner
from coordinator.policies.modelled.census import Census, Scale, cut_down, take_census
from coordinator.policies.modelled.placement import place
from coordinator.scheduling import Steps, aside
from protocol.identity import DeviceId
from protocol.messages.from_coordinator import Rules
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
        rates = self.plan.demand = yield from view.demand.rates()
        # Whatever goes over every segment is done aside, on copies of what may change meanwhile.
        if standing:
            units, sizes_bytes = standing.units, standing.sizes_bytes
        else:
            contents, held = dict(view.catalogue.contents), list(view.seeds.placement.values())
            units, sizes_bytes = yield from aside(partial(_units, contents, held))
        scale = Scale.of(sizes_bytes, view.catalogue.segment_bytes)
        known = standing.pins if standing else {}
        pins = {one.id: known[one.id] if one.id in known else view.seeds.pins(one) for one in members}
        settings = view.settings if self._policy.uses_relays else replace(view.settings, relay_reserve=0.0)
        census = take_census(members, pins, scale, view.contacts, settings)
        demand = yield from aside(lambda: np.array([rates[name] for name, _ in units], dtype=np.float64))
        problem = Problem(
            demand=demand,
            pinned=standing.pinned if standing else (yield from aside(partial(_pinned, units, census, pins))),
            kinds=tuple(census.kinds.values()),
            patience_days=view.settings.patience_s / DAY_S,
            access_points=len(census.access_points),
            as_access_point=census.as_access_point,
            sizes=in_slots(sizes_bytes, scale.slot_bytes),
        )
        allocation = yield from aside(partial(self._policy.allocate, problem))
        if not standing or _gain(problem, standing.allocation, allocation) > LEAST_GAIN:
            placed = yield from self._adopt(units, problem, census, pins, allocation)
            self.plan.failure = _predicted(problem, placed, allocation.relays)
            # The policies break ties by the order of the segments, so among equals the seeds stay put.
            order = np.argsort(-placed.sum(axis=1), kind="stable")
            kept = Allocation(allocation.seeds[order], allocation.relays[order])
            self._standing = _Standing(
                (yield from aside(lambda: [units[at] for at in order.tolist()])),
                sizes_bytes[order],
                pins,
                problem.pinned[order],
                kept,
                placed[order],
            )
        else:
            self.plan.failure = _predicted(problem, standing.placed, standing.allocation.relays)
        self.plan.rates, self.plan.lower_bound = census.people, allocation.lower_bound
        if self.rules.keeps or not self._policy.predicts:
            self.plan.failure = None  # The model knows nothing of kept or forwarded copies.

    def _adopt(
        self, units: list[Unit], problem: Problem, census: Census, pins: Pins, allocation: Allocation
    ) -> Steps[Ints]:
        """Returns the seeds that were placed. A pinned file is not seeded again, so they may be fewer."""
        seeds, before = self._view.seeds, dict(self._view.seeds.placement)

        def placed_anew() -> Placement:
            order, placement = np.argsort(-problem.demand, kind="stable"), Placement()
            by_demand = [units[at] for at in order.tolist()]
            sizes = dict(zip(by_demand, map(int, problem.weights[order].tolist()), strict=True))
            for counts, slots in zip(
                allocation.seeds[order].T.tolist(), census.seed_slots.values(), strict=True
            ):
                targets = dict(zip(by_demand, counts, strict=True))
                placement |= place(targets, slots, pins, before, self._view.random, sizes)
            return placement

        placement = yield from aside(placed_anew)
        relays = yield from aside(
            lambda: {unit: row.tolist() for unit, row in zip(units, allocation.relays, strict=True)}
        )
        self.plan.seeds_moved = yield from seeds.adopt(placement, census.access_points)
        self.plan.kinds, self.plan.relays = list(census.kinds), relays
        by_kind = [[seeds.placement.get(one, {}) for one in kind] for kind in census.seed_slots.values()]
        return (
            yield from aside(lambda: np.array([_copies(units, held) for held in by_kind], dtype=np.int64).T)
        )


def _units(contents: Mapping[str, Content], held: Iterable[Iterable[Unit]]) -> tuple[list[Unit], Ints]:
    """Every segment, the most seeded first, and its size in bytes."""
    units, sizes_bytes = [], []
    for name, content in contents.items():
        manifest = content.manifest
        for index, start_bytes in enumerate(range(0, manifest.size_bytes, manifest.segment_bytes)):
            units.append((name, index))
            sizes_bytes.append(min(manifest.segment_bytes, manifest.size_bytes - start_bytes))
    order = np.argsort(-np.array(_copies(units, held), dtype=np.int64), kind="stable")
    return [units[at] for at in order.tolist()], np.array(sizes_bytes, dtype=np.int64)[order]


def _copies(units: list[Unit], held: Iterable[Iterable[Unit]]) -> list[int]:
    copies = Counter(unit for of_one in held for unit in of_one)
    return [copies.get(unit, 0) for unit in units]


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
