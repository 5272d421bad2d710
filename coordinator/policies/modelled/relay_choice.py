"""Choosing the relays that reserve slots for a request: the subscriber's friends, and perhaps theirs."""

import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cache
from itertools import zip_longest

from coordinator.estimates.contact_rates import ContactRates
from coordinator.fleet.devices import Device
from coordinator.orders.open_requests import Need, OpenRequest, Order
from coordinator.policies.interface import Change, FleetView, Plan, RelayChoice
from protocol.identity import DeviceId

_CIRCLE = 20
"""How far down a relay's own contacts a feeder is looked for."""


class ReservedRelays(RelayChoice):
    """Gives each segment as many relays as the plan says. A request queues for those that are full."""

    reserves = True

    def __init__(
        self, view: FleetView, plan: Plan, rank: Callable[[DeviceId, ContactRates], Sequence[DeviceId]]
    ) -> None:
        self._view = view
        self._plan = plan
        self._rank = rank

    def relays_for(self, request: OpenRequest) -> Iterator[Change]:
        requests, short = self._view.requests, request.short
        passed_over: dict[DeviceId, None] = {}
        for device, feeds in self._candidates(request.subscriber, short) if short else ():
            could_carry = self._could_carry(request, device, feeds)
            if needs := _fitting(could_carry, requests.free_bytes(device), request.smallest_bytes):
                yield Change(device.id, needs, Order(None, feeds))
                for need in needs:
                    del short[need]
                    if self._is_short(request, need):
                        short[need] = None
                if not short:
                    break
            if requests.free_bytes(device) < self._view.catalogue.segment_bytes:
                passed_over[device.id] = None
        requests.queue(request, list(passed_over) if short else [])

    def needs_changed(self, request: OpenRequest) -> None:
        share_now = cache(self._share)
        for need in request.needs.values():
            if need.unit:
                need.share = share_now(need.unit[0])
        self._find_short(request)

    def plan_changed(self, request: OpenRequest) -> bool:
        share_now = cache(self._share)
        for need in request.needs.values():
            if need.unit and need.share < 1:  # The surge may have passed.
                need.share = max(need.share, share_now(need.unit[0]))
        self._find_short(request)
        return True

    def met_anew(self, devices: Collection[DeviceId]) -> Collection[DeviceId]:
        return devices

    def _share(self, name: str) -> float:
        return self._view.demand.relay_share(name, self._plan.demand.get(name, 0.0))

    def _find_short(self, request: OpenRequest) -> None:
        short = [need for need in request.needs.values() if self._is_short(request, need)]
        request.short = dict.fromkeys(sorted(short, key=lambda need: len(need.orders)))

    def _is_short(self, request: OpenRequest, need: Need) -> bool:
        planned = self._quotas(request, need)
        return len(need.orders) < sum(planned) + (self._chain(planned[0]) if planned else 0)

    def _candidates(
        self, subscriber: DeviceId, needs: Collection[Need]
    ) -> Iterator[tuple[Device, DeviceId | None]]:
        """Best first, each with the relay that it would feed. Later hops build on who has been taken on."""
        for device in self._friends(subscriber):
            yield self._view.fleet.devices[device], None
        fed: set[DeviceId | None] = {None}
        for _ in range(1, self._view.settings.relay_hops):
            relays = list(
                {relay: None for need in needs for relay, order in need.orders.items() if order.feeds in fed}
            )
            circles = [self._friends(relay)[:_CIRCLE] for relay in relays]
            for row in zip_longest(*circles):
                for relay, friend in zip(relays, row, strict=True):
                    if friend not in (None, subscriber):
                        yield self._view.fleet.devices[friend], relay
            fed = set(relays)

    def _could_carry(self, request: OpenRequest, device: Device, feeds: DeviceId | None) -> Iterator[Need]:
        pins, seeded = self._view.seeds.pins(device), self._view.seeds.placement.get(device.id, {})
        for need in request.short:
            is_new = need.unit and need.unit[0] not in pins and need.unit not in seeded
            if (
                is_new
                and device.id not in need.orders
                and self._has_place(self._quotas(request, need), need, device, feeds)
            ):
                yield need

    def _has_place(self, quotas: Sequence[int], need: Need, device: Device, feeds: DeviceId | None) -> bool:
        kind, kinds = device.capacity.kind, self._plan.kinds
        if kind not in kinds or (feeds and feeds not in need.orders):
            return False
        quota, settings, devices = quotas[kinds.index(kind)], self._view.settings, self._view.fleet.devices
        alike = [one.feeds for relay, one in need.orders.items() if devices[relay].capacity.kind == kind]
        if feeds is None:
            return alike.count(None) < min(quota, settings.max_relays)
        further_hops = settings.relay_hops - 1
        while feeds:
            feeds, further_hops = need.orders[feeds].feeds, further_hops - 1
        return kind == "person" and len(alike) + further_hops < quota + self._chain(quota)

    def _chain(self, people: int) -> int:
        """The feeders beyond the plan. It knows only mean rates, so one whole chain is always tried."""
        beyond_friends = max(0, people - self._view.settings.max_relays)
        return max(0, self._view.settings.relay_hops - 1 - beyond_friends) if people else 0

    def _quotas(self, request: OpenRequest, need: Need) -> Sequence[int]:
        planned = self._plan.relays.get(need.unit, ()) if need.unit else ()
        if need.share == 1:
            return planned
        # Each request rounds its own way, so that those of a surge get the right number between them.
        luck = zlib.crc32(request.id.encode()) / 2**32
        return [int(count * need.share + luck) for count in planned]

    def _friends(self, device: DeviceId) -> Sequence[DeviceId]:
        """Those that its owner named, and then those that the policy ranks."""
        named = self._view.fleet.devices[device].capacity.friends
        everyone = dict.fromkeys([*named, *self._rank(device, self._view.contacts)])
        useless = {device, *self._view.trust.useless_to(device)}
        return [friend for friend in everyone if friend not in useless and friend in self._view.fleet.devices]


def _fitting(needs: Iterator[Need], room_bytes: int, smallest_bytes: int) -> list[Need]:
    fitting = []
    while room_bytes >= smallest_bytes and (need := next(needs, None)):
        if need.segment.size_bytes <= room_bytes:
            fitting.append(need)
            room_bytes -= need.segment.size_bytes
    return fitting
