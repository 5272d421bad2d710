"""Renewing the adaptive plan, and keeping its appraisals current in between."""

import math
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from coordinator.content.catalogue import Catalogue
from coordinator.estimates.contact_rates import ContactRates
from coordinator.estimates.demand import Demand
from coordinator.estimates.inventory import Inventory
from coordinator.fleet.devices import Device, Fleet
from coordinator.orders.seed_orders import SeedOrders
from coordinator.policies.adaptive.placement import Site, choose_seeds
from coordinator.policies.adaptive.reach import Reach
from coordinator.policies.adaptive.snapshot import Snapshot
from coordinator.policies.adaptive.worth_updates import WorthUpdates
from coordinator.policies.interface import Adaptive
from coordinator.policies.modelled.placement import Placement, Unit
from coordinator.policies.modelled.renewal import Plan
from coordinator.scheduling import Steps
from coordinator.settings import CoordinatorSettings
from machine.clock import Clock, Timer
from protocol.identity import DeviceId
from protocol.manifest import Digest
from protocol.messages.control import InventoryChange
from protocol.units import DAY_S

MOVE_COSTS = 5
"""In transfers: what a new seed must gain over the copy that it replaces. Estimates of demand are noisy."""
LAST_RESORT = 2.0**-40
"""Where no device may use the origin, content that nobody holds is planned only for slots that are left."""
FEW_HOLDERS = 128
"""Among more, one copy or one request changes too little to appraise them all before the next renewal."""
GATHER_S = 1.0


class AdaptivePlanner:
    def __init__(
        self,
        settings: CoordinatorSettings,
        policy: Adaptive,
        clock: Clock,
        fleet: Fleet,
        catalogue: Catalogue,
        demand: Demand,
        contacts: ContactRates,
        seeds: SeedOrders,
    ) -> None:
        self.plan = Plan()
        self.inventory = Inventory()
        self.relay_slots: Mapping[DeviceId, int] = {}
        """What relaying has lately taken on each device. The seeds get the rest."""
        self._settings = settings
        self._policy = policy
        self._clock = clock
        self._fleet = fleet
        self._catalogue = catalogue
        self._demand = demand
        self._contacts = contacts
        self._seeds = seeds
        self._updates = WorthUpdates(fleet, self.inventory)
        self._passed_over: set[DeviceId] = set()
        self._missed_worths: set[DeviceId] = set()
        self._proposed: dict[DeviceId, list[Digest]] = {}
        """Seeds that a renewal has quoted and is about to order. A device that says hello then needs both."""
        self._dirty: dict[Digest, None] = {}
        self._timer: Timer | None = None
        self.snapshot = self._coming = Snapshot([], catalogue, Reach([], contacts, clock, policy))
        self.inventory.listeners.append(self._follow)

    def renew(self, *, must_adopt: bool) -> Steps[None]:
        yield from self._assume_unheard()
        snapshot = yield from self._look_ahead()
        has_fillers = any(device.capacity.fills and device.can_relay for device in snapshot.devices)
        self._passed_over.clear()
        sites, planned = [], snapshot.coverage.copy()
        held = {device.id: list(self.inventory.of(device.id)) for device in snapshot.devices}
        is_orphan = np.array([not self.inventory.holders(digest) for digest in snapshot.digests], dtype=bool)
        is_orphan &= not snapshot.access_points
        placement: Placement = {}
        for at in np.argsort(snapshot.reach.activity, kind="stable").tolist():
            device = snapshot.devices[at]
            if site := self._site(at, dict.fromkeys(held[device.id]), has_fillers=has_fillers):
                sites.append(site)
            elif device.capacity.kind != "access-point":
                placement[device.id] = {
                    unit: None for unit in self._seeds.placement[device.id] if self._digest(unit)
                }
            yield None
        move_cost = MOVE_COSTS * self._settings.transfer_cost
        chosen = yield from choose_seeds(planned, sites, is_orphan, move_cost, 3 if must_adopt else 1)
        for site, rows in zip(sites, chosen, strict=True):
            placement[snapshot.reach.ids[site.device]] = {snapshot.units[row]: None for row in rows.tolist()}
        for device in snapshot.devices:
            self._proposed[device.id] = list(map(self._digest, placement.get(device.id, ())))
            self._send_worths(device.id, self._proposed[device.id])
            yield None
        placement = {device: placement[device] for device in snapshot.reach.ids if device in placement}
        access_points = [snapshot.reach.ids[at] for at in snapshot.access_points]
        self.plan.seeds_moved = yield from self._seeds.adopt(placement, access_points)
        self._proposed.clear()
        self.plan.failure = planned.failure()
        yield from self._assume_unheard()

    def take_inventory(self, device: DeviceId, change: InventoryChange) -> bool:
        """Returns whether the last plan had to leave the device out."""
        self.inventory.take(device, change)
        if change.replace:
            self._updates.forget(device)
            self._resend_worths(device)
        return device in self._passed_over

    def catch_up(self, device: DeviceId) -> None:
        if device in self._missed_worths:
            self._resend_worths(device)

    def requested(self, subscriber: DeviceId, new_names: Iterable[str], digests: Iterable[Digest]) -> None:
        """A request is news of demand, and its subscriber must know whether to keep what it gets."""
        for name in new_names:
            self.snapshot.expect(name, self._demand.step(name) * self._settings.patience_s / DAY_S)
            self._mark_dirty(self._catalogue.contents[name].manifest.digests)
        self._updates.quote(self.snapshot, subscriber, digests, 0.0)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _look_ahead(self) -> Steps[Snapshot]:
        members, days = self._fleet.members(), self._settings.patience_s / DAY_S
        self.plan.demand = self._demand.rates()
        requests = {name: rate * days for name, rate in self.plan.demand.items()}
        reach = Reach(members, self._contacts, self._clock, self._policy)
        coming = self._coming = Snapshot(members, self._catalogue, reach)
        yield from coming.build(requests, self.inventory, by_contacts=self._policy.siting)
        self.snapshot = coming
        return coming

    def _site(self, at: int, held: Collection[Digest], *, has_fillers: bool) -> Site | None:
        """None for a device whose seeds stay as they are."""
        snapshot, device = self.snapshot, self.snapshot.devices[at]
        is_silent = device.id not in self.inventory.heard and self._seeds.count(device.id)
        if is_silent:
            self._passed_over.add(device.id)
        if is_silent or device.capacity.kind == "access-point":
            return None
        pinned = dict.fromkeys(self._pinned(device))
        slots = (
            0 if device.capacity.relay_only else device.capacity.free_bytes // self._catalogue.segment_bytes
        )
        reserve = math.floor(slots * self._settings.relay_reserve)
        return Site(
            at,
            max(0, slots - max(reserve, self.relay_slots.get(device.id, 0))),
            snapshot.rows(digest for digest in held if digest not in pinned),
            snapshot.rows(pinned),
            snapshot.rows(digest for digest in self._planned(device.id) if digest not in held),
            orphan_weight=1.0 if device.capacity.fills else 0.0 if has_fillers else LAST_RESORT,
        )

    def _assume_unheard(self) -> Steps[None]:
        for device in list(self._fleet.devices.values()):
            if device.revoked:
                self.inventory.set(device.id, ())
            elif device.id not in self.inventory.heard:
                self.inventory.set(device.id, [*self._pinned(device), *self._planned(device.id)])
            yield None

    def _pinned(self, device: Device) -> list[Digest]:
        contents = self._catalogue.contents
        return [
            digest for name in sorted(self._seeds.pins(device)) for digest in contents[name].manifest.digests
        ]

    def _planned(self, device: DeviceId) -> list[Digest]:
        return list(filter(None, map(self._digest, self._seeds.placement.get(device, ()))))

    def _digest(self, unit: Unit) -> Digest:
        """Empty if a newer version of the file is shorter."""
        digests = self._catalogue.contents[unit[0]].manifest.digests
        return digests[unit[1]] if unit[1] < len(digests) else b""

    def _resend_worths(self, device: DeviceId) -> None:
        self._send_worths(device, [*self._planned(device), *self._proposed.get(device, ())])

    def _send_worths(self, device: DeviceId, seeds: Iterable[Digest]) -> None:
        self._missed_worths.add(device)
        if self._fleet.devices[device].connection:
            self._missed_worths.remove(device)
            self._updates.review(self.snapshot, ((device, digest) for digest in self.inventory.of(device)))
            self._updates.quote(self.snapshot, device, seeds, MOVE_COSTS * self._settings.transfer_cost)

    def _follow(self, device: DeviceId, gained: list[Digest], lost: list[Digest], _: bool) -> None:
        for snapshot in dict.fromkeys([self.snapshot, self._coming]):
            snapshot.follow(device, gained, lost)
        self._updates.forget(device, lost)
        self._mark_dirty(gained + lost)
        if device in self.inventory.heard:
            self._updates.review(
                self.snapshot,
                ((device, digest) for digest in gained if len(self.inventory.holders(digest)) > FEW_HOLDERS),
            )

    def _mark_dirty(self, digests: Iterable[Digest]) -> None:
        holders = self.inventory.holders
        self._dirty |= {digest: None for digest in digests if len(holders(digest)) <= FEW_HOLDERS}
        self._timer = self._timer or self._clock.call_at(self._clock.now() + GATHER_S, self._flush)

    def _flush(self) -> None:
        dirty, self._dirty, self._timer = self._dirty, {}, None
        holders = self.inventory.holders
        self._updates.review(self.snapshot, ((one, digest) for digest in dirty for one in holders(digest)))
