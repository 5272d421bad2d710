"""The fleet as the planner sees it: its helpers by kind, each with its slots and its measured rates."""

import math
from dataclasses import dataclass, replace
from statistics import median_low
from typing import NamedTuple, Self, get_args

import numpy as np
from msgspec import structs

from coordinator.estimates.contact_rates import ContactRates, Rates
from coordinator.fleet.devices import Device
from coordinator.planning.arrays import Ints
from coordinator.planning.contact_processes import Poisson
from coordinator.planning.problem import Kind
from coordinator.policies.interface import FleetView
from coordinator.settings import CoordinatorSettings
from protocol.identity import DeviceId
from protocol.messages.control import DeviceKind
from protocol.messages.from_agent import Capacity

FIXED_RELAYS = 2
"""The most buses, and the most stations, that relay for one request: a journey has two ends."""
OUTSIZED = 4
"""Times the usual store."""


class Scale(NamedTuple):
    """The slot that a plan counts in, which divides every segment's size, and the catalogue in such slots."""

    slot_bytes: int
    largest_segment: int
    all_segments: int

    @classmethod
    def of(cls, sizes_bytes: Ints, segment_bytes: int) -> Self:
        slot_bytes = int(np.gcd.reduce(sizes_bytes)) or segment_bytes
        largest_bytes = int(sizes_bytes.max(initial=slot_bytes))
        return cls(slot_bytes, largest_bytes // slot_bytes, int(sizes_bytes.sum()) // slot_bytes)


@dataclass(frozen=True)
class Census:
    """The members, sorted into the kinds of helper that the model plans for."""

    kinds: dict[DeviceKind, Kind]
    """People first."""
    seed_slots: dict[DeviceKind, dict[DeviceId, int]]
    people: Rates
    access_points: list[DeviceId]
    as_access_point: Poisson


def cut_down(members: list[Device], view: FleetView) -> dict[DeviceId, Device]:
    """The devices that claim more than is believed, as the plan should see them.

    The model takes every copy to be met at the mean rate. So a store counts as a usual one until others bear
    its device out, or while it is outsized and gives nothing. It counts as none while its device is doubted,
    or overclaims its contacts as well.
    """
    trust, contents = view.trust, view.catalogue.contents
    sizes_bytes = {
        device.id: device.capacity.free_bytes
        + sum(contents[name].manifest.size_bytes for name in view.seeds.pins(device))
        for device in members
    }
    believed_bytes = [size for device, size in sizes_bytes.items() if size and trust.counts_on(device)]
    usual_bytes, cut = median_low(believed_bytes) if believed_bytes else math.inf, {}
    for device in members:
        size_bytes, most_bytes = sizes_bytes[device.id], math.inf
        is_outsized = size_bytes > OUTSIZED * usual_bytes
        if trust.is_doubted(device.id) or (is_outsized and trust.overclaims(device.id)):
            most_bytes = 0
        elif trust.is_unproven(device.id) or (is_outsized and trust.gives_nothing(device.id)):
            most_bytes = usual_bytes
        if size_bytes > most_bytes:
            free_bytes = int(min(device.capacity.free_bytes, most_bytes))
            cut[device.id] = replace(
                device, capacity=structs.replace(device.capacity, free_bytes=free_bytes, pins=[])
            )
    return cut


def take_census(
    members: list[Device],
    pins: dict[DeviceId, set[str]],
    scale: Scale,
    contacts: ContactRates,
    settings: CoordinatorSettings,
) -> Census:
    devices: dict[DeviceKind, list[Device]] = {kind: [] for kind in get_args(DeviceKind)}
    for device in members:
        devices[device.capacity.kind].append(device)
    people = [device.id for device in devices["person"]]

    def rates(kind: DeviceKind, friends: int) -> Rates:
        return contacts.fit(people, friends, [device.id for device in devices[kind]])

    among_people = rates("person", settings.max_relays)
    kinds: dict[DeviceKind, Kind] = {}
    seed_slots: dict[DeviceKind, dict[DeviceId, int]] = {}
    for name in [name for name in devices if name == "person" or (name != "access-point" and devices[name])]:
        is_person, fixed_relays = name == "person", min(FIXED_RELAYS, settings.max_relays)
        own = among_people if is_person else rates(name, fixed_relays)
        slots = {device.id: _slots(device.capacity, scale, settings) for device in devices[name]}
        seed_slots[name] = {device: seeds for device, (_, seeds) in slots.items()}
        kinds[name] = Kind(
            name=name,
            helpers=sum(bool(count or pins[device]) for device, (count, _) in slots.items()),
            slots=sum(count for count, _ in slots.values()),
            seed_helpers=sum(map(bool, seed_slots[name].values())),
            seed_slots=sum(seed_slots[name].values()),
            as_seed=Poisson(own.seed),
            as_relay=Poisson(own.relay),
            max_relays=settings.max_relays * settings.relay_hops
            if is_person
            else fixed_relays * (name != "seed-only"),
            is_carried=name in ("person", "seed-only"),
            sizes=tuple(seed_slots[name].values()),
        )
    access_points = [device.id for device in devices["access-point"]]
    access_rate = rates("access-point", 1).seed if access_points else 0.0
    return Census(kinds, seed_slots, among_people, access_points, Poisson(access_rate))


def _slots(capacity: Capacity, scale: Scale, settings: CoordinatorSettings) -> tuple[int, int]:
    """The slots that the plan can use on a device, and how many of them may be seeds."""
    slots = capacity.free_bytes // scale.slot_bytes
    if capacity.relay_only:
        return slots, 0
    # The reserve is of whole segments, since less room than that relays none of the largest.
    segments = slots // scale.largest_segment
    keeps_some = settings.max_relays and segments > 1 and capacity.kind != "seed-only"
    reserve = math.ceil(segments * settings.relay_reserve) * scale.largest_segment if keeps_some else 0
    seed_slots = min(slots - reserve, scale.all_segments)  # A device seeds a segment once at most.
    return seed_slots + reserve, seed_slots
