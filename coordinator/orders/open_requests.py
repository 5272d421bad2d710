"""The requests that are waiting for peers, and the relay orders that stand for each."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from coordinator.content.catalogue import Unit
from coordinator.fleet.devices import Device
from coordinator.orders.seed_orders import SeedOrders
from coordinator.orders.windows import Window, weight_bytes
from machine.clock import Timer
from protocol.identity import DeviceId
from protocol.manifest import MAX_SEGMENT_BYTES, Digest, Segment
from protocol.messages.control import MAX_OPEN_REQUESTS
from protocol.messages.report_entries import RequestId

MAX_SEGMENTS = 20_000
"""That one subscriber has relays for. The rest still come from the peers that it meets, and the origin."""


class Order(NamedTuple):
    """The terms on which one relay is asked to carry one segment."""

    worth: float | None = None
    """The relay takes the segment if that is more than what it evicts.

    With None the order is reserved: it has a slot from the start, and its copy is for its subscriber alone.
    """
    feeds: DeviceId | None = None
    """For a friend of a friend, the relay that it fetches for."""


@dataclass(eq=False)
class Need:
    """A segment that a request lacks, and who has been asked to carry it."""

    segment: Segment
    unit: Unit | None = None
    """Unknown for a reserved order after a restart, until the subscriber repeats its want."""
    orders: dict[DeviceId, Order] = field(default_factory=dict)
    in_slot: set[DeviceId] = field(default_factory=set)
    """The relays on which it takes a slot: reserved, or picked up."""
    evicted_by: set[DeviceId] = field(default_factory=set)
    """These devices are not asked again, so that no copy goes back and forth."""
    share: float = 1.0
    """The share of its planned relays that the segment gets. It falls in a surge."""
    place: int = 0
    """In the order in which its request came to lack them."""
    worths: Mapping[DeviceId, float] = field(default_factory=dict)
    """Who should carry it, by its latest review. Those whose windows are full have no order yet."""


@dataclass(eq=False)
class OpenRequest:
    """What one subscriber is waiting for, and until when."""

    subscriber: DeviceId
    id: RequestId
    deadline_s: float
    timer: Timer | None = None
    refuses_early: bool = False
    unchanged_since_s: float = 0.0
    """When the subscriber last said what it lacks."""
    segments: int = 0
    """The most that it has lacked. They count against `MAX_SEGMENTS` until it ends."""
    smallest_bytes: int = MAX_SEGMENT_BYTES
    """Of the segments that it has lacked. A relay with less room is of no use to it."""
    needs: dict[Digest, Need] = field(default_factory=dict)
    short: dict[Need, None] = field(default_factory=dict)
    """Needs with fewer relays than the plan gives, in turn, so that each has one before any has two."""
    queued_for: list[DeviceId] = field(default_factory=list)
    stale: dict[Need, None] = field(default_factory=dict)
    """Needs whose worths may have changed since their last review."""
    places: int = 0
    weight_bytes: int = 0
    """Of all its needs, as a window counts them."""
    windows: dict[DeviceId, Window] = field(default_factory=dict)

    def relays(self) -> dict[DeviceId, bool]:
        """Each relay that has been asked, and whether it is known to have picked anything up."""
        needs = self.needs.values()
        carriers = {one for need in needs for one in need.in_slot if need.orders[one].worth is not None}
        return {relay: relay in carriers for need in needs for relay in need.orders}


class OpenRequests:
    """The open requests by subscriber, segment and relay. Only `RelayOrders` adds or ends an order."""

    def __init__(self, seeds: SeedOrders) -> None:
        self._seeds = seeds
        self._open: dict[DeviceId, dict[RequestId, OpenRequest]] = defaultdict(dict)
        self._needing: dict[Digest, dict[OpenRequest, None]] = {}
        self._asked: dict[DeviceId, dict[OpenRequest, int]] = defaultdict(dict)
        self._queues: dict[DeviceId, dict[OpenRequest, None]] = defaultdict(dict)
        self._smallest_queued_bytes: dict[DeviceId, int] = {}
        """Since each queue was last empty."""
        self._segments: Counter[DeviceId] = Counter()
        self._orders: Counter[DeviceId] = Counter()
        self._slots: Counter[DeviceId] = Counter()
        self._used_bytes: Counter[DeviceId] = Counter()
        self._peak_bytes: Counter[DeviceId] = Counter()

    def __len__(self) -> int:
        return sum(map(len, self._open.values()))

    def of(self, subscribers: Iterable[DeviceId] | None = None) -> list[OpenRequest]:
        """With no subscribers named, everyone's."""
        chosen = self._open if subscribers is None else subscribers
        return [request for subscriber in chosen for request in self._open.get(subscriber, {}).values()]

    def made_by(self, subscriber: DeviceId) -> Iterable[OpenRequest]:
        """Not a copy, for a caller that looks at only the first few."""
        return self._open.get(subscriber, {}).values()

    def find(self, subscriber: DeviceId, request_id: RequestId) -> OpenRequest | None:
        return self._open.get(subscriber, {}).get(request_id)

    def is_full(self, subscriber: DeviceId, request_id: RequestId) -> bool:
        requests = self._open.get(subscriber, {})
        return len(requests) >= MAX_OPEN_REQUESTS and request_id not in requests

    def room(self, request: OpenRequest) -> int:
        """How many segments it may have."""
        return MAX_SEGMENTS - self._segments[request.subscriber] + request.segments

    def charge(self, request: OpenRequest, segments: int) -> None:
        self._segments[request.subscriber] += max(0, segments - request.segments)
        request.segments = max(segments, request.segments)

    def orders_for(self, subscriber: DeviceId) -> int:
        """One for each relay of each segment."""
        return self._orders[subscriber]

    def needing(self, digest: Digest) -> list[OpenRequest]:
        return list(self._needing.get(digest, ()))

    def relayed_by(self, relay: DeviceId) -> list[OpenRequest]:
        return list(self._asked.get(relay, ()))

    def with_room_on(self, relay: Device) -> Iterator[OpenRequest]:
        """The requests that are queued for it, each if the relay has room for it when its turn comes."""
        least_bytes = self._smallest_queued_bytes.get(relay.id, MAX_SEGMENT_BYTES)
        for request in list(self._queues.get(relay.id, ())) if self.free_bytes(relay) >= least_bytes else ():
            if (free_bytes := self.free_bytes(relay)) < least_bytes:
                return
            if free_bytes >= request.smallest_bytes:
                yield request

    def slots_used(self, relay: DeviceId) -> int:
        return self._slots[relay]

    def used_bytes(self, relay: DeviceId) -> int:
        """Each slot is as large as its segment."""
        return self._used_bytes[relay]

    def peak_bytes(self, relay: DeviceId) -> int:
        """The most that it has lately used at one time."""
        return self._peak_bytes[relay]

    def free_bytes(self, device: Device) -> int:
        """What can be reserved now. A device that is offline has nothing."""
        room_bytes = self._seeds.relay_bytes(device) if device.connection else 0
        return max(0, room_bytes - self._used_bytes[device.id])

    def add(self, request: OpenRequest) -> None:
        self._open[request.subscriber][request.id] = request

    def remove(self, request: OpenRequest) -> None:
        self.queue(request, [])
        self._segments[request.subscriber] -= request.segments
        del self._open[request.subscriber][request.id]

    def add_need(self, request: OpenRequest, need: Need) -> None:
        """Or move it to the end, if the request has it already."""
        digest = need.segment.digest
        if digest not in request.needs:
            need.place, request.places = request.places, request.places + 1
            request.weight_bytes += weight_bytes(need)
        request.needs[digest] = request.needs.pop(digest, need)
        request.smallest_bytes = min(request.smallest_bytes, need.segment.size_bytes)
        self._needing.setdefault(digest, {})[request] = None

    def remove_need(self, request: OpenRequest, digest: Digest) -> None:
        request.short.pop(need := request.needs.pop(digest), None)
        request.stale.pop(need, None)
        request.weight_bytes -= weight_bytes(need)
        need.worths = {}
        del self._needing[digest][request]
        if not self._needing[digest]:
            del self._needing[digest]

    def set_order(self, request: OpenRequest, need: Need, relay: DeviceId, order: Order | None) -> None:
        """None ends the order."""
        asked = self._asked[relay]
        if order:
            if relay not in need.orders:
                self._orders[request.subscriber] += 1
                asked[request] = asked.get(request, 0) + 1
            need.orders[relay] = order
        else:
            del need.orders[relay]
            self._orders[request.subscriber] -= 1
            if window := request.windows.get(relay):
                window.released(need)
            asked[request] -= 1
            if not asked[request]:
                del asked[request]
        if not order or order.worth is None:
            self.set_in_slot(need, relay, bool(order))

    def set_in_slot(self, need: Need, relay: DeviceId, is_in_slot: bool) -> None:
        if is_in_slot != (relay in need.in_slot):
            need.in_slot ^= {relay}
            sign = 1 if is_in_slot else -1
            self._slots[relay] += sign
            self._used_bytes[relay] += sign * need.segment.size_bytes
            self._peak_bytes[relay] = max(self._peak_bytes[relay], self._used_bytes[relay])

    def halve_peaks(self) -> None:
        for relay, peak_bytes in self._peak_bytes.items():
            self._peak_bytes[relay] = max(peak_bytes // 2, self._used_bytes[relay])

    def queue(self, request: OpenRequest, relays: list[DeviceId]) -> None:
        """The request is reviewed when one of these has a free slot. It leaves any other queue."""
        for relay in request.queued_for:
            del self._queues[relay][request]
        request.queued_for = relays
        for relay in relays:
            least_bytes = self._smallest_queued_bytes[relay] if self._queues[relay] else MAX_SEGMENT_BYTES
            self._smallest_queued_bytes[relay] = min(least_bytes, request.smallest_bytes)
            self._queues[relay][request] = None
