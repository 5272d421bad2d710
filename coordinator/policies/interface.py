"""The one interface between the coordinator and a policy. Nothing else asks which policy is in force."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from random import Random
from typing import NamedTuple, Protocol

from coordinator.content.catalogue import Catalogue, Unit
from coordinator.estimates.contact_rates import ContactRates, Rates
from coordinator.estimates.demand import Demand
from coordinator.estimates.inventory import Inventory
from coordinator.estimates.trust import Trust
from coordinator.fleet.devices import Fleet
from coordinator.orders.open_requests import Need, OpenRequest, OpenRequests, Order
from coordinator.orders.seed_orders import SeedOrders
from coordinator.scheduling import Steps
from coordinator.settings import CoordinatorSettings
from machine.clock import Clock
from protocol.identity import DeviceId
from protocol.manifest import Digest
from protocol.messages.control import DeviceKind, InventoryRequest
from protocol.messages.from_agent import InventoryChange, Want
from protocol.messages.from_coordinator import Rules


class Policy(Protocol):
    """A way to choose seeds and relays. It has no state, so one object serves any number of fleets."""

    @property
    def name(self) -> str: ...

    def start(self, view: "FleetView") -> "Planner": ...


class FleetView(NamedTuple):
    """What every policy works with."""

    settings: CoordinatorSettings
    clock: Clock
    random: Random
    fleet: Fleet
    catalogue: Catalogue
    demand: Demand
    contacts: ContactRates
    trust: Trust
    inventory: Inventory
    seeds: SeedOrders
    requests: OpenRequests
    review: Callable[[Iterable[Digest]], None]
    """Has the policy asked again, shortly, for these segments' relays."""


@dataclass
class Plan:
    """What the latest renewal found and decided, beside the seeds that it ordered."""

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


class Change(NamedTuple):
    """A new order to one relay for some of a request's needs, or with None their release."""

    relay: DeviceId
    needs: list[Need]
    order: Order | None


class RelayChoice:
    """How a policy chooses relays. This base chooses none."""

    reserves = False
    """Whether the orders are reserved. Slots go to whoever asks first, so reviews are made at once.

    Worths drift instead, so their reviews are gathered, and repeated on a timer.
    """

    def relays_for(self, request: OpenRequest) -> Iterable[Change]:
        """Each change is made before the next is asked for.

        Unless orders are reserved, it takes some of the request's `stale` needs, and looks at no others.
        """
        return ()

    def needs_changed(self, request: OpenRequest) -> None:
        """The subscriber has said what the request lacks. `relays_for` follows."""

    def plan_changed(self, request: OpenRequest) -> bool:
        """Whether to review the request now. One that already has relays waits for its own timer."""
        return not any(need.orders for need in request.needs.values())

    def met_anew(self, devices: Collection[DeviceId]) -> Collection[DeviceId]:
        """These devices have met someone new. Returns the subscribers whose relays that may change."""
        return ()

    def declined(self, device: DeviceId, name: str) -> None:
        """The device will not download this file early after all."""

    def stop(self) -> None:
        """Cancel any timers."""


class Planner(ABC):
    """A policy at work on one fleet."""

    rules: Rules
    plan: Plan
    relay_choice: RelayChoice

    @abstractmethod
    def renew(self, *, must_adopt: bool) -> Steps[None]:
        """Plan anew, and order the seeds. Without `must_adopt`, only the estimates have changed."""

    def requested(self, subscriber: DeviceId, want: Want, new_names: list[str]) -> None:  # noqa: B027
        """A want has come. `new_names` are its files that had not yet been counted as demand."""

    def inventory_request(self, device: DeviceId, inventory_hash: bytes) -> InventoryRequest:
        """How much of its inventory a device that says hello should send."""
        return "none"

    def take_inventory(self, device: DeviceId, change: InventoryChange) -> Steps[bool]:
        """Returns whether it calls for a new plan. Unless it was asked for, another policy wanted it."""
        yield from ()
        return False

    def stop(self) -> None:  # noqa: B027
        """Cancel any timers."""
