"""Renewing the adaptive plan, and keeping the devices' worths current in between."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import filterfalse
from typing import TYPE_CHECKING

import numpy as np

from coordinator.content.catalogue import Unit
from coordinator.fleet.devices import Device
from coordinator.orders.seed_orders import Placement
from coordinator.policies.adaptive.placement import Site, choose_seeds
from coordinator.policies.adaptive.reach import Reach
from coordinator.policies.adaptive.relay_choice import RelaysByWorth
from coordinator.policies.adaptive.snapshot import Snapshot
from coordinator.policies.adaptive.worth_updates import AT_ONCE, FEW_HOLDERS, WorthUpdates
from coordinator.policies.interface import FleetView, Plan, Planner, RelayChoice
from coordinator.scheduling import Steps, as_long_as, batched, finish
from protocol.identity import DeviceId
from protocol.manifest import Digest
from protocol.messages.control import InventoryRequest
from protocol.messages.from_agent import InventoryChange, Want
from protocol.messages.from_coordinator import Rules
from protocol.units import DAY_S, HOUR_S, MINUTE_S

if TYPE_CHECKING:
    from coordinator.policies.adaptive.policy import Adaptive

MOVE_COSTS = 5
"""In transfers: what a new seed must gain over the copy that it replaces. Estimates of demand are noisy."""
LAST_RESORT = 2.0**-40
"""Where no device may use the origin, content that nobody holds is planned only for slots that are left."""


class AdaptivePlanner(Planner):
    """Places seeds where they add most, and follows each change in who holds what."""

    def __init__(self, policy: "Adaptive", view: FleetView) -> None:
        report_s = min(max(view.settings.patience_s / 8, 10 * MINUTE_S), 6 * HOUR_S)
        self.rules = Rules(keeps=policy.keeps, report_s=report_s, sends_worths=True, shares_downloads=True)
        self.plan = Plan()
        has_relays = policy.uses_relays and view.settings.max_relays
        self._updates = updates = WorthUpdates(view, lambda: self.snapshot)
        self.relay_choice = (
            RelaysByWorth(view, lambda: self.snapshot, updates.least_price) if has_relays else RelayChoice()
        )
        self._policy = policy
        self._view = view
        self._inventory = view.inventory
        self._passed_over: set[DeviceId] = set()
        self._missed_worths: set[DeviceId] = set()
        self._proposed: dict[DeviceId, list[Digest]] = {}
        """Seeds whose worths are sent, and whose orders are not. A device that says hello now needs both."""
        self.snapshot = self._coming = self._new_snapshot([])
        view.inventory.changed.connect(self._follow)

    def renew(self, *, must_adopt: bool) -> Steps[None]:
        yield from self._assume_unheard()
        snapshot = yield from self._look_ahead()
        trusted: dict[DeviceId, Device] = {}
        for devices in batched(snapshot.devices):
            trusted |= {device.id: device for device in devices if self._view.trust.counts_on(device.id)}
            yield None
        has_fillers = any(device.capacity.fills and device.can_relay for device in trusted.values())
        self._passed_over.clear()
        sites, planned = [], (yield from snapshot.coverage.copy())
        held = {device.id: list(self._inventory.of(device.id)) for device in snapshot.devices}
        orphans: list[bool] = []
        for digests in batched(snapshot.digests):
            yield None
            orphans += (trusted.keys().isdisjoint(self._sources(digest)) for digest in digests)
        is_orphan = np.array(orphans, dtype=bool)
        is_orphan &= not any(device.capacity.kind == "access-point" for device in trusted.values())
        sizes_bytes = np.array(snapshot.sizes_bytes, dtype=np.int64)
        largest_bytes = int(sizes_bytes.max(initial=1))
        placement: Placement = {}
        for at in np.argsort(snapshot.reach.activity, kind="stable").tolist():
            device = snapshot.devices[at]
            if site := (yield from self._site(at, held[device.id], largest_bytes, has_fillers=has_fillers)):
                sites.append(site)
            elif device.capacity.kind != "access-point":
                placement[device.id] = {
                    unit: None for unit in self._view.seeds.placement[device.id] if self._digest(unit)
                }
            yield None
        move_cost = MOVE_COSTS * self._view.settings.transfer_cost
        chosen = yield from choose_seeds(
            planned, sites, sizes_bytes, is_orphan, move_cost, 3 if must_adopt else 1
        )
        for site, rows in zip(sites, chosen, strict=True):
            snapshot.unfilled_bytes[site.device] += sizes_bytes[rows].sum() + sizes_bytes[site.pinned].sum()
            units = placement[snapshot.reach.ids[site.device]] = {}
            for some in list(batched(rows.tolist())) or [[]]:
                units |= {snapshot.units[row]: None for row in some}
                yield None
        for device in snapshot.devices:
            self._proposed[device.id] = yield from self._digests(placement.get(device.id, ()))
            yield from self._send_worths(device.id, self._proposed[device.id])
            yield None
        placement = {device: placement[device] for device in snapshot.reach.ids if device in placement}
        access_points = [snapshot.reach.ids[at] for at in snapshot.access_points]
        self.plan.seeds_moved = yield from self._view.seeds.adopt(placement, access_points)
        self._proposed.clear()
        yield from self._assume_unheard()

    def take_inventory(self, device: DeviceId, change: InventoryChange) -> Steps[bool]:
        """Returns whether the last plan had to leave the device out."""
        yield from self._inventory.take(device, change)
        if change.replace:
            self._updates.forget(device)
            yield from self._resend_worths(device)
        return device in self._passed_over

    def inventory_request(self, device: DeviceId, inventory_hash: bytes) -> InventoryRequest:
        if not self._inventory.agrees(device, inventory_hash):
            return "all"
        if device in self._missed_worths:
            finish(self._resend_worths(device))
        return "changes"

    def requested(self, subscriber: DeviceId, want: Want, new_names: list[str]) -> None:
        """A request is news of demand, and its subscriber must know whether to keep what it gets."""
        for name in new_names:
            self.snapshot.expect(
                name, self._view.demand.step(subscriber, name) * self._view.settings.patience_s / DAY_S
            )
            self._updates.mark_dirty(self._view.catalogue.contents[name].manifest.digests)
        files = filter(None, map(self._view.catalogue.segments, want.files))
        digests = [segment.digest for file in files for segment in file.values()]
        finish(self._updates.send_gains(subscriber, digests, 0.0))

    def stop(self) -> None:
        self._updates.stop()

    def _new_snapshot(self, devices: list[Device]) -> Snapshot:
        reach = Reach(
            devices,
            self._view.contacts,
            self._view.trust,
            self._view.clock,
            two_hops=self._policy.friends_of_friends,
        )
        return Snapshot(devices, self._view.catalogue, reach)

    def _look_ahead(self) -> Steps[Snapshot]:
        self.plan.demand = yield from self._view.demand.rates()
        members, days = self._view.fleet.members(), self._view.settings.patience_s / DAY_S
        coming = self._coming = self._new_snapshot(members)
        yield from coming.build(
            self.plan.demand, days, self._inventory, by_contacts=self._policy.places_by_contacts
        )
        self.snapshot = coming
        return coming

    def _sources(self, digest: Digest) -> Iterator[DeviceId]:
        """Who holds it, or waits for it and so will have it within a patience."""
        yield from self._inventory.holders(digest)
        yield from (request.subscriber for request in self._view.requests.needing(digest))

    def _site(
        self, at: int, held: list[Digest], largest_bytes: int, *, has_fillers: bool
    ) -> Steps[Site | None]:
        """None for a device whose seeds stay as they are."""
        snapshot, device = self.snapshot, self.snapshot.devices[at]
        is_silent = device.id not in self._inventory.heard and self._view.seeds.count(device.id)
        if is_silent:
            self._passed_over.add(device.id)
        if is_silent or device.capacity.kind == "access-point":
            return None
        pinned = yield from snapshot.rows_in_steps(self._pinned(device))
        held_rows = yield from snapshot.rows_in_steps(held)
        planned = yield from snapshot.rows_in_steps((yield from self._planned(device.id)))
        free_bytes = 0 if device.capacity.relay_only else device.capacity.free_bytes
        # Room for part of a segment is of no use to a relay, so the reserve is in whole ones.
        reserve = math.floor(free_bytes // largest_bytes * self._view.settings.relay_reserve)
        reserve = max(reserve, self._view.requests.peak_bytes(device.id) // largest_bytes)
        return Site(
            at,
            max(0, free_bytes - reserve * largest_bytes),
            list(filterfalse(set(pinned).__contains__, held_rows)),
            pinned,
            list(filterfalse(set(held_rows).__contains__, planned)),
            orphan_weight=1.0 if device.capacity.fills else 0.0 if has_fillers else LAST_RESORT,
        )

    def _assume_unheard(self) -> Steps[None]:
        for device in list(self._view.fleet.devices.values()):
            if device.revoked:
                yield from self._inventory.set(device.id, ())
            elif self._is_unheard(device.id):
                planned = yield from self._planned(device.id)
                assuming = self._inventory.set(device.id, [*self._pinned(device), *planned])
                yield from as_long_as(partial(self._is_unheard, device.id), assuming)
            yield None

    def _is_unheard(self, device: DeviceId) -> bool:
        return device not in self._inventory.heard

    def _pinned(self, device: Device) -> list[Digest]:
        contents = self._view.catalogue.contents
        return [
            digest
            for name in sorted(self._view.seeds.pins(device))
            for digest in contents[name].manifest.digests
        ]

    def _planned(self, device: DeviceId) -> Steps[list[Digest]]:
        return self._digests(self._view.seeds.placement.get(device, ()))

    def _digests(self, units: Iterable[Unit]) -> Steps[list[Digest]]:
        digests: list[Digest] = []
        for some in batched(list(units)):
            digests += filter(None, map(self._digest, some))
            yield None
        return digests

    def _digest(self, unit: Unit) -> Digest:
        """Empty if the file has been withdrawn, or a newer version is shorter."""
        content = self._view.catalogue.contents.get(unit[0])
        digests = content.manifest.digests if content else ()
        return digests[unit[1]] if unit[1] < len(digests) else b""

    def _resend_worths(self, device: DeviceId) -> Steps[None]:
        self._missed_worths.add(device)  # In case these steps are given up.
        planned = yield from self._planned(device)
        yield from self._send_worths(device, [*planned, *self._proposed.get(device, ())])

    def _send_worths(self, device: DeviceId, seeds: list[Digest]) -> Steps[None]:
        self._missed_worths.add(device)
        if self._view.fleet.devices[device].connection:
            for digests in batched(list(held := self._inventory.of(device)), AT_ONCE):
                self._updates.send_worths((device, digest) for digest in digests if digest in held)
                yield None
            yield from self._updates.send_gains(device, seeds, MOVE_COSTS * self._view.settings.transfer_cost)
            if self._view.fleet.devices[device].connection:
                self._missed_worths.discard(device)

    def _follow(self, device: DeviceId, gained: list[Digest], lost: list[Digest], _: bool) -> None:
        for snapshot in dict.fromkeys([self.snapshot, self._coming]):
            snapshot.follow(device, gained, lost)
        self._updates.forget(device, lost)
        self._updates.mark_dirty(gained + lost)
        if device in self._inventory.heard:
            self._updates.send_worths(
                (device, digest) for digest in gained if len(self._inventory.holders(digest)) > FEW_HOLDERS
            )
