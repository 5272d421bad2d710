"""Renewing the plan: gather the estimates, ask the policy, and place the seeds."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from random import Random

import numpy as np

from coordinator.catalogue import Catalogue
from coordinator.contact_rates import ContactRates, Rates
from coordinator.demand import Demand
from coordinator.fleet import Fleet
from coordinator.placement import Unit, place
from coordinator.planning.problem import Allocation, Ints, Problem
from coordinator.seeding import Seeds
from coordinator.settings import CoordinatorSettings
from protocol.identity import DeviceId
from protocol.messages import Capacity
from protocol.units import DAY_S

# Moving a seed costs a transfer, and leaves its slot empty until a holder is met.
LEAST_GAIN = 0.005


@dataclass
class Plan:
    rates: Rates | None = None
    failure: float | None = None
    """What equation (3) predicts."""
    relays: dict[Unit, int] = field(default_factory=dict)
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
        self._adopted: dict[Unit, int] = {}

    def renew(self, *, must_adopt: bool) -> None:
        """Plan anew. While only the estimates have changed, the old plan stays unless it is clearly worse."""
        members = self._fleet.members()
        rates = self._demand.rates()
        held = self._seeds.copies()
        units = [
            (name, index)
            for name in rates
            for index in range(len(self._catalogue.contents[name].manifest.digests))
        ]
        # The policies break ties in this order, so among equals the seeds stay where they are.
        units.sort(key=lambda unit: -held[unit])
        pins = {device.id: self._seeds.pins(device) for device in members}
        slots, seed_slots = {}, {}
        for device in members:
            slots[device.id], seed_slots[device.id] = self._slots(device.capacity, len(units))
        self.plan.rates = self._contacts.fit(list(slots), self._settings.max_relays)
        problem = self._problem(units, rates, pins, slots, seed_slots, self.plan.rates)

        allocation = self._settings.policy.allocate(problem)
        current = Allocation(_in_order(self._adopted, units), _in_order(self.plan.relays, units))
        if must_adopt or _gain(problem, current, allocation) > LEAST_GAIN:
            targets = dict(zip(units, allocation.seeds.tolist(), strict=True))
            self._adopted = {unit: targets[unit] for unit in sorted(units, key=lambda unit: -rates[unit[0]])}
            placement = place(self._adopted, seed_slots, pins, self._seeds.placement, self._random)
            self.plan.seeds_moved = self._seeds.adopt(placement)
            self.plan.relays = dict(zip(units, allocation.relays.tolist(), strict=True))
            held = self._seeds.copies()
        # Devices of uneven size may not be able to hold what the policy asked for.
        placed = _in_order(held, units), _in_order(self.plan.relays, units)
        self.plan.failure = problem.mean_failure(*placed) if units else None

    def _slots(self, capacity: Capacity, segments: int) -> tuple[int, int]:
        """The slots that the plan can use on a device, and how many of them may be seeds."""
        settings = self._settings
        slots = capacity.free_bytes // self._catalogue.segment_bytes
        if capacity.relay_only:
            return slots, 0
        keeps_some = settings.policy.uses_relays and settings.max_relays and slots > 1
        reserve = math.ceil(slots * settings.relay_reserve) if keeps_some else 0
        seed_slots = min(slots - reserve, segments)  # A device seeds a segment once at most.
        return seed_slots + reserve, seed_slots

    def _problem(
        self,
        units: list[Unit],
        demand: dict[str, float],
        pins: dict[DeviceId, set[str]],
        slots: dict[DeviceId, int],
        seed_slots: dict[DeviceId, int],
        rates: Rates,
    ) -> Problem:
        pinned = Counter(name for names in pins.values() for name in names)
        return Problem(
            demand=np.array([demand[name] for name, _ in units], dtype=np.float64),
            pinned=np.array([pinned[name] for name, _ in units], dtype=np.int64),
            helpers=sum(bool(count or pins[device]) for device, count in slots.items()),
            slots=sum(slots.values()),
            seed_helpers=sum(map(bool, seed_slots.values())),
            seed_slots=sum(seed_slots.values()),
            seed_rate=rates.seed,
            relay_rate=rates.relay,
            patience_days=self._settings.patience_s / DAY_S,
            max_relays=self._settings.max_relays,
        )


def _in_order(counts: Mapping[Unit, int], units: list[Unit]) -> Ints:
    return np.array([counts.get(unit, 0) for unit in units], dtype=np.int64)


def _gain(problem: Problem, old: Allocation, new: Allocation) -> float:
    """The fall in failure. Relay load grows with demand, so the old plan pays for any slots that it lacks."""
    failure = problem.mean_failure(old.seeds, old.relays) - problem.mean_failure(new.seeds, new.relays)
    slots = problem.slots_used(old.seeds, old.relays) - problem.slots_used(new.seeds, new.relays)
    return failure + (new.price * max(0.0, slots) / float(problem.demand.sum()) if new.price else 0.0)
