"""Watches: relay orders that reserve nothing. A watcher picks a segment up if it is worth the room."""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from coordinator.content.catalogue import Catalogue
from coordinator.fleet.devices import Fleet
from coordinator.orders.open_requests import OpenRequests
from coordinator.policies.adaptive.worth_updates import is_news
from machine.clock import Clock, Timer
from machine.database import transaction
from protocol import wire
from protocol.identity import DeviceId
from protocol.manifest import Digest, Segment
from protocol.messages.control import RelayOrder, Release, Want
from protocol.messages.report_entries import RequestId

REVIEWS = 3
"""In a request's patience, beside those that follow a pick-up or a first meeting."""
GATHER_S = 1.0


class Bidder(Protocol):
    def kind_of(self, digest: Digest) -> Hashable:
        """Segments of one file and kind get the same bids."""

    def met_anew(self, devices: Collection[DeviceId]) -> Collection[DeviceId]:
        """Returns the subscribers whose bids that may change."""

    def bids(
        self, subscriber: DeviceId, digest: Digest, watching: Collection[DeviceId]
    ) -> dict[DeviceId, float]:
        """Who should watch, or go on holding it, and its worth there."""


@dataclass(eq=False)
class _Need:
    name: str
    segment: Segment
    told: dict[DeviceId, float] = field(default_factory=dict)
    carriers: set[DeviceId] = field(default_factory=set)
    spent: set[DeviceId] = field(default_factory=set)
    """Those that have evicted it. They are not asked again, so no copy goes back and forth."""


@dataclass(eq=False)
class _Request:
    subscriber: DeviceId
    id: RequestId
    deadline_s: float
    period_s: float
    timer: Timer | None = None
    needs: dict[Digest, _Need] = field(default_factory=dict)

    def relays(self) -> dict[DeviceId, bool]:
        carriers = {carrier for need in self.needs.values() for carrier in need.carriers}
        return {device: device in carriers for need in self.needs.values() for device in need.told}


class Watches(OpenRequests[_Request]):
    def __init__(
        self, database: sqlite3.Connection, clock: Clock, fleet: Fleet, catalogue: Catalogue, bidder: Bidder
    ) -> None:
        super().__init__()
        self.reserved: Counter[DeviceId] = Counter()
        """Copies that were picked up, and are still needed."""
        self.busiest: dict[DeviceId, int] = {}
        """The most of those at one time, halved at each renewal of the plan."""
        self._database = database
        self._clock = clock
        self._devices = fleet.devices
        self._catalogue = catalogue
        self._bidder = bidder
        self._needing: dict[Digest, dict[_Request, None]] = {}
        self._asked: dict[DeviceId, dict[_Request, int]] = defaultdict(dict)
        self._dirty: dict[_Request, None] = {}
        self._timer: Timer | None = None
        for subscriber, _, deadline_s, encoded in database.execute("SELECT * FROM wants").fetchall():
            self._take(subscriber, wire.decode(encoded, Want), deadline_s)

    def follow_plan(self) -> None:
        for device, count in self.busiest.items():
            self.busiest[device] = max(count // 2, self.reserved[device])
        # The others wait for their turn.
        self._mark_dirty(
            request for request in self._requests() if not any(need.told for need in request.needs.values())
        )

    def follow_inventory(
        self, device: DeviceId, gained: list[Digest], lost: list[Digest], is_witnessed: bool
    ) -> None:
        for digests, is_held in ((gained, True), (lost, False)):
            for digest in digests:
                for request in self._needing.get(digest, ()):
                    need = request.needs[digest]
                    self._set_carrying(need, device, is_held and device in need.told)
                    if is_witnessed and not is_held:
                        need.spent.add(device)
                    self._mark_dirty([request])

    def dismiss(self, relay: DeviceId) -> None:
        for request in (asked := list(self._asked.get(relay, ()))):
            for need in request.needs.values():
                if relay in need.told:
                    self._dismiss(request, need, relay)
        self._mark_dirty(asked)

    def staff(self, subscribers: Collection[DeviceId]) -> None:
        """These have met someone new."""
        self._mark_dirty(self._requests(self._bidder.met_anew(subscribers)))

    def offer(self, relays: Iterable[DeviceId]) -> None:
        """Nothing queues for a watcher: one that was offline has its orders in its welcome."""

    def orders_of(self, relay: DeviceId) -> list[RelayOrder]:
        orders = []
        for request in self._asked.get(relay, ()):
            needs = [need for need in request.needs.values() if relay in need.told]
            orders += self._orders(request, relay, needs)
        return orders

    def stop(self) -> None:
        for timer in filter(None, [self._timer, *(request.timer for request in self._requests())]):
            timer.cancel()

    def _want(self, subscriber: DeviceId, want: Want) -> None:
        request = self._take(subscriber, want, self._clock.now() + want.patience_s)
        with transaction(self._database):
            self._database.execute(
                "INSERT OR REPLACE INTO wants VALUES (?, ?, ?, ?)",
                [subscriber, want.request, request.deadline_s, wire.encode(want)],
            )
        self._bidder.met_anew([subscriber])
        self._review(request)

    def _close(self, request: _Request) -> None:
        del self._open[request.subscriber][request.id]
        self._drop(request, list(request.needs))
        if request.timer:
            request.timer.cancel()
        with transaction(self._database):
            self._database.execute(
                "DELETE FROM wants WHERE subscriber = ? AND request = ?", [request.subscriber, request.id]
            )

    def _take(self, subscriber: DeviceId, want: Want, deadline_s: float) -> _Request:
        requests = self._open.setdefault(subscriber, {})
        if not (request := requests.get(want.request)):
            period_s = max(want.patience_s / REVIEWS, GATHER_S)
            request = requests[want.request] = _Request(subscriber, want.request, deadline_s, period_s)
            self._schedule(request)
        missing: dict[Digest, _Need] = {}
        for file in want.files:
            if (segments := self._catalogue.segments(file)) is None:
                # It has been published anew. The watchers that it has carry on.
                missing |= {key: need for key, need in request.needs.items() if need.name == file.name}
            for segment in (segments or {}).values():
                missing[segment.digest] = request.needs.get(segment.digest) or _Need(file.name, segment)
        self._drop(request, [digest for digest in request.needs if digest not in missing])
        request.needs = missing
        for digest in missing:
            self._needing.setdefault(digest, {})[request] = None
        return request

    def _schedule(self, request: _Request) -> None:
        due_s = self._clock.now() + request.period_s
        if due_s + request.period_s / 2 < request.deadline_s:
            request.timer = self._clock.call_at(due_s, partial(self._come_due, request))
        else:
            request.timer = self._clock.call_at(
                request.deadline_s, partial(self.close, request.subscriber, request.id)
            )

    def _come_due(self, request: _Request) -> None:
        self._schedule(request)
        self._review(request)

    def _mark_dirty(self, requests: Iterable[_Request]) -> None:
        self._dirty |= dict.fromkeys(requests)
        if self._dirty and not self._timer:
            self._timer = self._clock.call_at(self._clock.now() + GATHER_S, self._flush)

    def _flush(self) -> None:
        dirty, self._dirty, self._timer = self._dirty, {}, None
        for request in dirty:
            self._review(request)

    def _review(self, request: _Request) -> None:
        by_kind: dict[Hashable, dict[DeviceId, float]] = {}
        ordered: dict[DeviceId, list[_Need]] = defaultdict(list)
        released: dict[DeviceId, list[Digest]] = defaultdict(list)
        for digest, need in request.needs.items():
            if (kind := (need.name, self._bidder.kind_of(digest))) not in by_kind:
                by_kind[kind] = self._bidder.bids(request.subscriber, digest, need.told)
            bids, told = by_kind[kind], need.told
            for device in [device for device in told if device not in bids or device in need.spent]:
                self._dismiss(request, need, device)
                released[device].append(digest)
            for device, worth in bids.items():
                if is_news(told.get(device), worth) and device not in need.spent:
                    if device not in told:
                        if self._devices[device].revoked:  # The bidder learns of it with the next plan.
                            continue
                        self._asked[device][request] = self._asked[device].get(request, 0) + 1
                    told[device] = worth
                    ordered[device].append(need)
        self._release(request, released)
        for device, needs in ordered.items():
            for order in self._orders(request, device, needs):
                self._devices[device].send(order)

    def _orders(self, request: _Request, device: DeviceId, needs: list[_Need]) -> list[RelayOrder]:
        by_worth: dict[float, list[Segment]] = defaultdict(list)
        for need in needs:
            by_worth[need.told[device]].append(Segment(need.segment.digest, need.segment.size_bytes))
        left_s = max(0.0, request.deadline_s - self._clock.now())
        return [
            RelayOrder(request.subscriber, request.id, segments, left_s, None, worth)
            for worth, segments in by_worth.items()
        ]

    def _drop(self, request: _Request, digests: list[Digest]) -> None:
        released: dict[DeviceId, list[Digest]] = defaultdict(list)
        for digest in digests:
            need = request.needs.pop(digest)
            del self._needing[digest][request]
            if not self._needing[digest]:
                del self._needing[digest]
            for device in list(need.told):
                self._dismiss(request, need, device)
                released[device].append(digest)
        self._release(request, released)

    def _dismiss(self, request: _Request, need: _Need, device: DeviceId) -> None:
        del need.told[device]
        self._set_carrying(need, device, False)
        asked = self._asked[device]
        asked[request] -= 1
        if not asked[request]:
            del asked[request]

    def _release(self, request: _Request, released: dict[DeviceId, list[Digest]]) -> None:
        for device, digests in released.items():
            self._devices[device].send(Release(request.subscriber, request.id, digests))

    def _set_carrying(self, need: _Need, device: DeviceId, is_carrying: bool) -> None:
        if is_carrying != (device in need.carriers):
            need.carriers ^= {device}
            self.reserved[device] += 1 if is_carrying else -1
            self.busiest[device] = max(self.busiest.get(device, 0), self.reserved[device])
