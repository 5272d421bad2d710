"""Renewing the plan: gather the estimates, ask the policy, and place the seeds."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from random import Random

import numpy as np

from coordinator.catalogue import Catalogue
from coordinator.census import Census, take_census
from coordinator.contact_rates import ContactRates, Rates
from coordinator.demand import Demand
from coordinator.fleet import Fleet
from coordinator.placement import Placement, Unit, place
from coordinator.planning.contacts import Ints
from coordinator.planning.problem import Allocation, Problem
from coordinator.seeding import Seeds
from coordinator.settings import CoordinatorSettings
from protocol.identity import DeviceId
from protocol.messages import DeviceKind
from protocol.units import DAY_S

# Moving a seed costs a transfer, and leaves its slot empty until a holder is met.
LEAST_GAIN = 0.005


@dataclass
class Plan:
    rates: Rates | None = None
    failure: float | None = None
    """What equation (3) predicts."""
    lower_bound: float | None = None
    demand: dict[str, float] = field(default_factory=dict)
    kinds: list[DeviceKind] = field(default_factory=list)
    relays: dict[Unit, list[int]] = field(default_factory=dict)
    """Per request, for each of `kinds`."""
    seeds_moved: int = 0
    """By the latest renewal that was adopted."""


class Planner:
    def __init__(
        self,
        settings: CoordinatorSettings,
        fleet: Fleet,
        catalogue: Catalogue,
        demand: Demand,
        contacts: ContactRates,
        seeds: Seeds,
        random: Random,
    ) -> None:
        self.plan = Plan()
        self._settings = settings
        self._fleet = fleet
        self._catalogue = catalogue
        self._demand = demand
        self._contacts = contacts
        self._seeds = seeds
        self._random = random
        self._adopted: dict[Unit, list[int]] = {}

    def renew(self, *, must_adopt: bool) -> None:
        """Plan anew. While only the estimates have changed, the old plan stays unless it is clearly worse."""
        members = self._fleet.members()
        rates = self.plan.demand = self._demand.rates()
        held = self._seeds.copies()
        units = [
            (name, index)
            for name in rates
            for index in range(len(self._catalogue.contents[name].manifest.digests))
        ]
        # The policies break ties in this order, so among equals the seeds stay where they are.
        units.sort(key=lambda unit: -held[unit])
        pins = {device.id: self._seeds.pins(device) for device in members}
        segment_bytes = self._catalogue.segment_bytes
        census = take_census(members, pins, segment_bytes, len(units), self._contacts, self._settings)
        problem = self._problem(units, census, pins)

        allocation = self._settings.policy.allocate(problem)
        if must_adopt or _gain(problem, self._current(units), allocation) > LEAST_GAIN:
            self._adopt(units, census, pins, allocation)
        self.plan.rates, self.plan.lower_bound = census.people, allocation.lower_bound
        # A device that pins a file cannot seed it too, so the placement may fall short of the plan.
        placed = [self._seeds.copies(devices) for devices in census.seed_slots.values()]
        seeds = np.array([[copies[unit] for unit in units] for copies in placed], dtype=np.int64).T
        relays = np.minimum(self._current(units).relays, problem.most_relays(problem.pinned + seeds))
        self.plan.failure = problem.mean_failure(seeds, relays) if units else None

    def _problem(self, units: list[Unit], census: Census, pins: dict[DeviceId, set[str]]) -> Problem:
        pinned = [
            Counter(name for device in devices for name in pins[device])
            for devices in census.seed_slots.values()
        ]
        return Problem(
            demand=np.array([self.plan.demand[name] for name, _ in units], dtype=np.float64),
            pinned=np.array([[counts[name] for name, _ in units] for counts in pinned], dtype=np.int64).T,
            kinds=tuple(census.kinds.values()),
            patience_days=self._settings.patience_s / DAY_S,
            access_points=len(census.access_points),
            as_access_point=census.as_access_point,
        )

    def _current(self, units: list[Unit]) -> Allocation:
        kinds = len(self.plan.kinds)
        return Allocation(_in_order(self._adopted, units, kinds), _in_order(self.plan.relays, units, kinds))

    def _adopt(
        self, units: list[Unit], census: Census, pins: dict[DeviceId, set[str]], allocation: Allocation
    ) -> None:
        self._adopted = dict(zip(units, allocation.seeds.tolist(), strict=True))
        by_demand, placement = sorted(units, key=lambda unit: -self.plan.demand[unit[0]]), Placement()
        for kind, slots in enumerate(census.seed_slots.values()):
            targets = {unit: self._adopted[unit][kind] for unit in by_demand}
            placement |= place(targets, slots, pins, self._seeds.placement, self._random)
        self.plan.seeds_moved = self._seeds.adopt(placement, census.access_points)
        self.plan.kinds = list(census.kinds)
        self.plan.relays = dict(zip(units, allocation.relays.tolist(), strict=True))


def _in_order(counts: Mapping[Unit, Sequence[int]], units: list[Unit], kinds: int) -> Ints:
    none = [0] * kinds
    return np.array([counts.get(unit, none) for unit in units], dtype=np.int64).reshape(-1, kinds)


def _gain(problem: Problem, old: Allocation, new: Allocation) -> float:
    """The fall in failure. Relay load grows with demand, so the old plan pays for any slots that it lacks."""
    failure = problem.mean_failure(old.seeds, old.relays) - problem.mean_failure(new.seeds, new.relays)
    lacking = np.maximum(
        0.0, problem.slots_used(old.seeds, old.relays) - problem.slots_used(new.seeds, new.relays)
    )
    return failure + (float(new.price.relay @ lacking / problem.demand.sum()) if new.price else 0.0)
