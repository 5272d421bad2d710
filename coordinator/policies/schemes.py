"""A policy at work: the planner and the kind of relaying that carry it out."""

import sqlite3
from random import Random
from typing import NamedTuple

from coordinator.content.catalogue import Catalogue
from coordinator.estimates.contact_rates import ContactRates
from coordinator.estimates.demand import Demand
from coordinator.fleet.devices import Fleet
from coordinator.orders.relay_orders import Relays
from coordinator.orders.seed_orders import SeedOrders
from coordinator.orders.watching import Watches
from coordinator.policies.adaptive.policy import AdaptivePlanner
from coordinator.policies.adaptive.relay_choice import Bids
from coordinator.policies.epidemic import Flood
from coordinator.policies.interface import Adaptive, Epidemic, Lru, Modelled
from coordinator.policies.modelled.relay_choice import RelayChoice
from coordinator.policies.modelled.renewal import Planner
from coordinator.scheduling import Steps
from coordinator.settings import CoordinatorSettings
from machine.clock import Clock
from machine.database import transaction
from protocol.identity import DeviceId
from protocol.messages.control import InventoryChange, InventoryRequest, Rules, Want
from protocol.units import HOUR_S, MINUTE_S


class Parts(NamedTuple):
    """What every policy works with."""

    database: sqlite3.Connection
    clock: Clock
    random: Random
    fleet: Fleet
    catalogue: Catalogue
    demand: Demand
    contacts: ContactRates
    seeds: SeedOrders


class ByModel:
    """The solver gives the numbers of seeds. Relays have slots reserved, or under `epidemic` all watch."""

    def __init__(self, settings: CoordinatorSettings, policy: Modelled, parts: Parts) -> None:
        database, clock, random, fleet, catalogue, demand, contacts, seeds = parts
        self.rules = Rules(keeps=isinstance(policy, Lru | Epidemic))
        self._planner = Planner(settings, policy, fleet, catalogue, demand, contacts, seeds, random)
        self.plan = self._planner.plan
        self.relays: Relays | Watches
        if isinstance(policy, Epidemic) and settings.max_relays:
            self.relays = Watches(database, clock, fleet, catalogue, Flood(fleet))
        else:
            choice = RelayChoice(settings, policy, fleet, seeds, self.plan, contacts, demand)
            self.relays = Relays(database, clock, fleet, catalogue, seeds, choice)

    def renew(self, *, must_adopt: bool) -> Steps[None]:
        yield from self._planner.renew(must_adopt=must_adopt)
        if self.rules.keeps:
            self.plan.failure = None  # The model knows nothing of kept copies.

    def want(self, subscriber: DeviceId, want: Want, new_names: list[str]) -> None:
        self.relays.want(subscriber, want)

    def inventory_request(self, device: DeviceId, list_hash: bytes) -> InventoryRequest:
        return "none"

    def take_inventory(self, device: DeviceId, change: InventoryChange) -> bool:
        """Returns whether it calls for a new plan. Here it was sent under another policy."""
        return False

    def stop(self) -> None:
        self.relays.stop()


class ByWorth:
    def __init__(self, settings: CoordinatorSettings, policy: Adaptive, parts: Parts) -> None:
        database, clock, _, fleet, catalogue, demand, contacts, seeds = parts
        report_s = min(max(settings.patience_s / 8, 10 * MINUTE_S), 6 * HOUR_S)
        self.rules = Rules(keeps=policy.keeping, report_s=report_s, sends_worths=True)
        self._catalogue = catalogue
        self._watches = policy.watching and settings.max_relays > 0
        self._planner = planner = AdaptivePlanner(
            settings, policy, clock, fleet, catalogue, demand, contacts, seeds
        )
        self.plan = planner.plan
        self.relays = Watches(database, clock, fleet, catalogue, Bids(settings, planner))
        planner.relay_slots = self.relays.busiest
        planner.inventory.listeners.append(self.relays.follow_inventory)

    def renew(self, *, must_adopt: bool) -> Steps[None]:
        yield from self._planner.renew(must_adopt=must_adopt)

    def want(self, subscriber: DeviceId, want: Want, new_names: list[str]) -> None:
        files = filter(None, map(self._catalogue.segments, want.files))
        self._planner.requested(
            subscriber, new_names, [one.digest for file in files for one in file.values()]
        )
        if self._watches:
            self.relays.want(subscriber, want)

    def inventory_request(self, device: DeviceId, list_hash: bytes) -> InventoryRequest:
        if not self._planner.inventory.agrees(device, list_hash):
            return "all"
        self._planner.catch_up(device)
        return "changes"

    def take_inventory(self, device: DeviceId, change: InventoryChange) -> bool:
        return self._planner.take_inventory(device, change)

    def stop(self) -> None:
        self._planner.stop()
        self.relays.stop()


def scheme_of(settings: CoordinatorSettings, parts: Parts) -> ByModel | ByWorth:
    """What another kind of relaying left behind is cleared. Subscribers repeat their wants."""
    policy = settings.policy
    with transaction(parts.database):
        parts.database.execute(
            f"DELETE FROM {'relays' if isinstance(policy, Adaptive | Epidemic) else 'wants'}"
        )
    return (
        ByWorth(settings, policy, parts) if isinstance(policy, Adaptive) else ByModel(settings, policy, parts)
    )
