"""Relays: reserve their slots for a request, and release them as its segments arrive or it ends."""

import sqlite3
import zlib
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import islice

from coordinator.content.catalogue import Catalogue
from coordinator.fleet.devices import Device, Fleet
from coordinator.orders.open_requests import OpenRequests
from coordinator.orders.seed_orders import SeedOrders
from coordinator.policies.modelled.relay_choice import Need, RelayChoice
from machine.clock import Clock, Timer
from machine.database import transaction
from protocol.identity import DeviceId
from protocol.manifest import Digest, Segment
from protocol.messages.control import RelayOrder, Release, Want
from protocol.messages.report_entries import RequestId


@dataclass(eq=False)
class _Request:
    subscriber: DeviceId
    id: RequestId
    deadline_s: float
    timer: Timer
    needs: dict[Digest, Need] = field(default_factory=dict)
    short: dict[Need, None] = field(default_factory=dict)
    """Needs with too few relays, in turn, so that each has one before any has two."""
    queues: list[DeviceId] = field(default_factory=list)

    def relays(self) -> dict[DeviceId, bool]:
        """None is known to be carrying, as they do not say."""
        return {relay: False for need in self.needs.values() for relay in need.relays}


class Relays(OpenRequests[_Request]):
    def __init__(
        self,
        database: sqlite3.Connection,
        clock: Clock,
        fleet: Fleet,
        catalogue: Catalogue,
        seeds: SeedOrders,
        choice: RelayChoice,
    ) -> None:
        super().__init__()
        self.reserved: Counter[DeviceId] = Counter()
        self._database = database
        self._clock = clock
        self._fleet = fleet
        self._catalogue = catalogue
        self._seeds = seeds
        self._choice = choice
        self._queues: dict[DeviceId, dict[_Request, None]] = {}
        """Requests that are short of relays, by each device that was full or offline for them."""
        for subscriber, request_id, digest, relay, size_bytes, deadline_s, feeds in database.execute(
            "SELECT * FROM relays"
        ):
            request = self._request(subscriber, request_id, deadline_s)
            request.needs.setdefault(digest, Need(Segment(digest, size_bytes))).relays[relay] = feeds
            self.reserved[relay] += 1

    def follow_plan(self) -> None:
        """Take back what devices no longer have slots for, and staff anew."""
        devices = self._fleet.devices
        excess = {
            relay: count - self._seeds.relay_slots(devices[relay]) for relay, count in self.reserved.items()
        }
        for relay, count in excess.items():
            self._take_back(relay, count)
        share_now = cache(self._choice.share)
        for request in self._requests():
            for need in request.needs.values():
                if need.unit and need.share < 1:  # The surge may have passed.
                    need.share = max(need.share, share_now(need.unit[0]))
            self._review(request)

    def dismiss(self, relay: DeviceId) -> None:
        self._take_back(relay, self.reserved[relay])

    def staff(self, subscribers: Collection[DeviceId]) -> None:
        """Find relays for these subscribers' requests, where they have fewer than the plan gives."""
        for request in self._requests(subscribers):
            self._staff(request)

    def stop(self) -> None:
        for request in self._requests():
            request.timer.cancel()

    def offer(self, relays: Iterable[DeviceId]) -> None:
        """These devices may have room again, for the requests that are queued for them."""
        for relay in relays:
            for request in list(self._queues.get(relay, ())):
                if self._room(self._fleet.devices[relay]):
                    self._staff(request)

    def orders_of(self, relay: DeviceId) -> list[RelayOrder]:
        carried: dict[tuple[_Request, DeviceId | None], list[Segment]] = {}
        for request in self._requests() if self.reserved[relay] else ():
            for need in request.needs.values():
                if relay in need.relays:
                    carried.setdefault((request, need.relays[relay]), []).append(need.segment)
        return [self._order(request, segments, feeds) for (request, feeds), segments in carried.items()]

    def _want(self, subscriber: DeviceId, want: Want) -> None:
        request = self._request(subscriber, want.request, self._clock.now() + want.patience_s)
        missing: dict[Digest, Need] = {}
        for file in want.files:
            if (segments := self._catalogue.segments(file)) is None:
                # It has been published anew. The relays that it has carry on.
                missing |= request.needs
                continue
            share, luck = self._choice.share(file.name), zlib.crc32(want.request.encode()) / 2**32
            for index, segment in segments.items():
                need = request.needs.get(segment.digest) or Need(Segment(segment.digest, segment.size_bytes))
                need.unit, need.share, need.luck = (file.name, index), share, luck
                missing[segment.digest] = need
        freed = self._release(request, [digest for digest in request.needs if digest not in missing])
        request.needs = missing
        self._review(request)
        self.offer(freed)

    def _drop(self, request: _Request, digests: list[Digest]) -> None:
        self.offer(self._release(request, digests))

    def _close(self, request: _Request) -> None:
        freed = self._release(request, list(request.needs))
        request.timer.cancel()
        self._leave_queues(request)
        del self._open[request.subscriber][request.id]
        self.offer(freed)

    def _request(self, subscriber: DeviceId, request_id: RequestId, deadline_s: float) -> _Request:
        requests = self._open.setdefault(subscriber, {})
        if request_id not in requests:
            timer = self._clock.call_at(deadline_s, partial(self.close, subscriber, request_id))
            requests[request_id] = _Request(subscriber, request_id, deadline_s, timer)
        return requests[request_id]

    def _review(self, request: _Request) -> None:
        short = [need for need in request.needs.values() if self._choice.is_short(need)]
        request.short = dict.fromkeys(sorted(short, key=lambda need: len(need.relays)))
        self._staff(request)

    def _staff(self, request: _Request) -> None:
        self._leave_queues(request)
        passed_over: dict[DeviceId, None] = {}
        for device, feeds in (
            self._choice.candidates(request.subscriber, request.short) if request.short else ()
        ):
            room = self._room(device)
            if room and (needs := list(islice(self._choice.could_carry(device, feeds, request.short), room))):
                self._assign(request, device, feeds, needs)
                if not request.short:
                    return
            if not self._room(device):
                passed_over[device.id] = None
        request.queues = list(passed_over)
        for relay in passed_over:
            self._queues.setdefault(relay, {})[request] = None

    def _room(self, device: Device) -> int:
        return max(0, self._seeds.relay_slots(device) - self.reserved[device.id]) if device.connection else 0

    def _leave_queues(self, request: _Request) -> None:
        while request.queues:
            del self._queues[request.queues.pop()][request]

    def _assign(self, request: _Request, device: Device, feeds: DeviceId | None, needs: list[Need]) -> None:
        segments = [need.segment for need in needs]
        with transaction(self._database):
            self._database.executemany(
                "INSERT INTO relays VALUES (?, ?, ?, ?, ?, ?, ?)",
                [
                    (
                        request.subscriber,
                        request.id,
                        segment.digest,
                        device.id,
                        segment.size_bytes,
                        request.deadline_s,
                        feeds,
                    )
                    for segment in segments
                ],
            )
        for need in needs:
            need.relays[device.id] = feeds
            del request.short[need]
            if self._choice.is_short(need):
                request.short[need] = None
        self.reserved[device.id] += len(needs)
        device.send(self._order(request, segments, feeds))

    def _order(self, request: _Request, segments: list[Segment], feeds: DeviceId | None) -> RelayOrder:
        return RelayOrder(
            request.subscriber, request.id, segments, max(0.0, request.deadline_s - self._clock.now()), feeds
        )

    def _release(self, request: _Request, digests: list[Digest]) -> list[DeviceId]:
        """Drop these needs, and return the relays that this frees."""
        carried: dict[DeviceId, list[Need]] = {}
        for digest in digests:
            for relay in request.needs[digest].relays:
                carried.setdefault(relay, []).append(request.needs[digest])
        for relay, needs in carried.items():
            self._unassign(request, relay, needs)
        for digest in digests:
            request.short.pop(request.needs.pop(digest), None)
        return list(carried)

    def _take_back(self, relay: DeviceId, slots: int) -> None:
        """Latest deadline first."""
        for request in sorted(self._requests(), key=lambda request: -request.deadline_s) if slots > 0 else ():
            needs = [need for need in reversed(request.needs.values()) if relay in need.relays]
            if needs := needs[:slots]:
                self._dismiss(request, relay, needs)
                slots -= len(needs)

    def _dismiss(self, request: _Request, relay: DeviceId, needs: list[Need]) -> None:
        """Those who fetch for it go too."""
        self._unassign(request, relay, needs)
        for need in needs:
            for feeder in [feeder for feeder, feeds in need.relays.items() if feeds == relay]:
                self._dismiss(request, feeder, [need])

    def _unassign(self, request: _Request, relay: DeviceId, needs: list[Need]) -> None:
        digests = [need.segment.digest for need in needs]
        with transaction(self._database):
            self._database.executemany(
                "DELETE FROM relays WHERE subscriber = ? AND request = ? AND digest = ? AND relay = ?",
                [(request.subscriber, request.id, digest, relay) for digest in digests],
            )
        for need in needs:
            del need.relays[relay]
        self.reserved[relay] -= len(needs)
        self._fleet.devices[relay].send(Release(request.subscriber, request.id, digests))
