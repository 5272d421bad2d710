"""Relay orders: ask the policy who should relay, tell those devices, and release them when it is done."""

import sqlite3
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice

from msgspec.structs import replace

from coordinator.orders.open_requests import Need, OpenRequest, Order
from coordinator.orders.review_queue import BULK_GATHER_S, FEW_SEGMENTS, GATHER_S, ReviewQueue
from coordinator.policies.interface import FleetView, RelayChoice
from coordinator.scheduling import Steps, as_long_as, batched, finish
from machine.database import transaction
from protocol import wire
from protocol.errors import DiskFault
from protocol.identity import DeviceId
from protocol.manifest import Digest, Segment
from protocol.messages.from_agent import Want
from protocol.messages.from_coordinator import RelayOrder, Release
from protocol.messages.report_entries import Missing, RequestId

REVIEWS = 3
"""In a request's patience, beside those that follow a pick-up or a first meeting."""
CLOSED_AT_ONCE = 2000
UNPROVEN_ORDERS = 12
"""At one time, for a subscriber whose contacts nobody bears out. A file has so many for each segment."""
UNPROVEN_FILE_BYTES = 64_000_000
"""A larger file gets no more orders than one of this size."""


class RelayOrders:
    """The one relay mechanism, under every policy.

    Reserved orders are saved as they are. Orders with a worth are worked out anew, from the saved wants.
    """

    def __init__(self, database: sqlite3.Connection, view: FleetView, choice: RelayChoice) -> None:
        self._database = database
        self._clock = view.clock
        self._fleet = view.fleet
        self._catalogue = view.catalogue
        self._seeds = view.seeds
        self._requests = view.requests
        self._trust = view.trust
        self._choice = choice
        self._reviews = ReviewQueue(view.clock, self._review)
        self._unsent: dict[OpenRequest, dict[DeviceId, list[Digest]]] = {}
        """Releases that are being gathered, until the request's next review."""
        self._restore()
        view.inventory.changed.connect(self._follow_inventory)

    def want(self, subscriber: DeviceId, want: Want) -> Steps[None]:
        """Open a request, or bring its needs up to date. One with no patience is going to the origin."""
        if want.patience_s:
            request = self._open(
                subscriber, want.request, self._clock.now() + want.patience_s, want.patience_s
            )
            steps = self._follow_want(request, want)
            yield from as_long_as(lambda: self._requests.find(subscriber, want.request) is request, steps)

    def received(self, subscriber: DeviceId, request_id: RequestId, digests: Iterable[Digest]) -> None:
        request = self._requests.find(subscriber, request_id)
        if request and (needed := [digest for digest in dict.fromkeys(digests) if digest in request.needs]):
            request.unchanged_since_s = self._clock.now()
            if freed := self._drop(request, needed):
                self._follow_releases(request)
                self.offer(freed)

    def close(self, subscriber: DeviceId, request_id: RequestId) -> None:
        if request := self._requests.find(subscriber, request_id):
            freed = self._drop(request, list(request.needs))
            self._send_releases(request)
            request.windows.clear()
            self._save_want(
                "DELETE FROM wants WHERE subscriber = ? AND request = ?", (subscriber, request_id)
            )
            self._requests.remove(request)
            if request.timer:
                request.timer.cancel()
            self.offer(freed)

    def close_in_steps(self, subscriber: DeviceId, request_id: RequestId) -> Steps[None]:
        freed: dict[DeviceId, None] = {}
        while (request := self._requests.find(subscriber, request_id)) and len(
            request.needs
        ) > CLOSED_AT_ONCE:
            freed |= dict.fromkeys(self._drop(request, list(islice(request.needs, CLOSED_AT_ONCE))))
            yield None
        self.close(subscriber, request_id)
        self.offer(freed)

    def close_all(self, subscriber: DeviceId, but: Collection[RequestId] = ()) -> None:
        for request in self._requests.of([subscriber]):
            if request.id not in but:
                self.close(subscriber, request.id)

    def withdraw(self, digests: Collection[Digest]) -> None:
        for request in self._requests.of():
            freed = self._drop(request, [digest for digest in request.needs if digest in digests])
            self._send_releases(request)
            self.offer(freed)

    def dismiss(self, relay: DeviceId) -> None:
        """Take a device off every request."""
        for request in (requests := self._requests.relayed_by(relay)):
            self._take_off(request, relay, [need for need in request.needs.values() if relay in need.orders])
            self._send_releases(request)
        self.mark_dirty(requests)

    def follow_plan(self) -> None:
        self._requests.halve_peaks()
        for device in self._fleet.devices.values() if self._choice.reserves else ():
            self._take_back(device.id, self._requests.used_bytes(device.id) - self._seeds.relay_bytes(device))
        self.mark_dirty(filter(self._choice.plan_changed, self._requests.of()))

    def met_anew(self, devices: Collection[DeviceId]) -> None:
        self.mark_dirty(self._requests.of(self._choice.met_anew(devices)))

    def mark_dirty(self, requests: Iterable[OpenRequest]) -> None:
        for request in requests:
            if self._choice.reserves:
                self._review(request)
            else:
                self._reviews.add(request, GATHER_S, is_whole=True)

    def mark_stale(self, digests: Iterable[Digest]) -> None:
        """These segments' worths have changed, in every request that lacks them."""
        for digest in digests:
            for request in self._requests.needing(digest):
                request.stale[request.needs[digest]] = None
                self._reviews.add(request, GATHER_S)

    def offer(self, relays: Iterable[DeviceId]) -> None:
        """These devices may have free slots again, for the requests that are queued for them."""
        for relay in relays:
            for request in self._requests.with_room_on(self._fleet.devices[relay]):
                self._review(request)

    def orders_of(self, relay: DeviceId) -> list[RelayOrder]:
        alike: dict[tuple[OpenRequest, Order], list[Need]] = defaultdict(list)
        for request in self._requests.relayed_by(relay):
            for need in request.needs.values():
                if order := need.orders.get(relay):
                    alike[request, order].append(need)
        return [self._message(request, needs, order) for (request, order), needs in alike.items()]

    def stop(self) -> None:
        self._choice.stop()
        self._reviews.stop()
        for timer in filter(None, (request.timer for request in self._requests.of())):
            timer.cancel()

    def _restore(self) -> None:
        self._save(f"DELETE FROM {'wants' if self._choice.reserves else 'relays'}", [()])  # Another policy's.
        for subscriber, request_id, digest, relay, size_bytes, deadline_s, feeds in self._database.execute(
            "SELECT * FROM relays"
        ):
            request = self._open(subscriber, request_id, deadline_s, 0.0)
            self._requests.add_need(request, Need(Segment(digest, size_bytes)))
            self._requests.set_order(request, request.needs[digest], relay, Order(None, feeds))
        for subscriber, _, deadline_s, encoded in self._database.execute("SELECT * FROM wants").fetchall():
            want = wire.decode(encoded, Want)
            finish(self._set_needs(self._open(subscriber, want.request, deadline_s, want.patience_s), want))

    def _open(
        self, subscriber: DeviceId, key: RequestId, deadline_s: float, patience_s: float
    ) -> OpenRequest:
        if not (request := self._requests.find(subscriber, key)):
            self._requests.add(request := OpenRequest(subscriber, key, deadline_s))
            self._set_timer(request, max(patience_s / REVIEWS, GATHER_S))
        return request

    def _follow_want(self, request: OpenRequest, want: Want) -> Steps[None]:
        freed, kept = yield from self._set_needs(request, want)
        row = request.subscriber, want.request, request.deadline_s, wire.encode(kept)
        self._save_want("INSERT OR REPLACE INTO wants VALUES (?, ?, ?, ?)", row)
        yield None
        self._choice.needs_changed(request)
        yield None
        self._review_now(request)
        self.offer(freed)

    def _set_needs(self, request: OpenRequest, want: Want) -> Steps[tuple[Collection[DeviceId], Want]]:
        """Returns the relays that this frees, and the part of the want that there is room for."""
        request.refuses_early, request.unchanged_since_s = want.refuses_early, self._clock.now()
        needs: dict[Digest, Need] = {}
        files: list[Missing] = []
        outdated: set[str] = set()
        room = left = self._requests.room(request)
        for file in _in_batches(want.files):
            if not left:
                break
            if (segments := self._catalogue.segments(file)) is None:
                outdated.add(file.name)
            elif segments := dict(islice(segments.items(), left)):
                files.append(Missing(file.name, file.version, list(segments)))
                left -= len(segments)
            for index, segment in (segments or {}).items():
                need = request.needs.get(segment.digest) or Need(Segment(segment.digest, segment.size_bytes))
                needs[segment.digest], need.unit = need, (file.name, index)
            yield None
        # A file that has been published anew keeps the relays that it has.
        for digest, need in request.needs.items() if outdated else ():
            if left and digest not in needs and (not need.unit or need.unit[0] in outdated):
                needs[digest], left = need, left - 1
        self._requests.charge(request, room - left)
        freed: dict[DeviceId, None] = {}
        for some in batched([digest for digest in request.needs if digest not in needs]):
            freed |= dict.fromkeys(self._drop(request, [one for one in some if one in request.needs]))
            yield None
        for digest, need in needs.items():
            # Its file may have been withdrawn during a pause.
            if digest in request.needs or (need.unit and need.unit[0] in self._catalogue.contents):
                self._requests.add_need(request, need)
            yield None
        return freed, replace(want, files=files)

    def _set_timer(self, request: OpenRequest, period_s: float) -> None:
        due_s = self._clock.now() + period_s
        if not self._choice.reserves and due_s + period_s / 2 < request.deadline_s:
            request.timer = self._clock.call_at(due_s, partial(self._come_due, request, period_s))
        else:
            close = partial(self.close, request.subscriber, request.id)
            request.timer = self._clock.call_at(request.deadline_s, close)

    def _come_due(self, request: OpenRequest, period_s: float) -> None:
        self._set_timer(request, period_s)
        for window in request.windows.values():
            window.refills = max(window.refills, 1)
        self._review_now(request)

    def _follow_inventory(
        self, device: DeviceId, gained: list[Digest], lost: list[Digest], is_event: bool
    ) -> None:
        for digests, is_held in ((gained, True), (lost, False)):
            for digest in digests:
                for request in self._requests.needing(digest):
                    need = request.needs[digest]
                    self._requests.set_in_slot(need, device, is_held and device in need.orders)
                    if is_event and not is_held:
                        need.evicted_by.add(device)
                    request.stale[need] = None
                    self._reviews.add(request, _gather_s(request) if need.worths else GATHER_S)
                    if is_held and (window := request.windows.get(device)):
                        window.picked_up(need, self._clock.now())
                        if window.is_due:
                            self._reviews.add(request, 0.0)  # While the contact lasts.

    def _follow_releases(self, request: OpenRequest) -> None:
        """A relay that has handed over all that it could store may be about to meet a holder."""
        if not self._choice.reserves:
            self._reviews.add(request, GATHER_S if request.windows else _gather_s(request))

    def _review_now(self, request: OpenRequest) -> None:
        if self._choice.reserves:
            self._review(request)
        else:
            self._reviews.review_now(request)

    def _review(self, request: OpenRequest) -> None:
        overclaims = None
        for relay, needs, order in self._choice.relays_for(request):
            if not order:
                self._release(request, relay, needs)
            elif not self._fleet.devices[relay].revoked:  # The policy learns of that with the next plan.
                if overclaims is None:
                    overclaims = self._trust.overclaims(request.subscriber)
                allowed = self._affordable(request, relay, needs) if overclaims else needs
                self._assign(request, relay, allowed, order)
        self._send_releases(request)

    def _affordable(self, request: OpenRequest, relay: DeviceId, needs: list[Need]) -> list[Need]:
        """Otherwise a device that says it meets everyone could fill every store with what it wants."""
        if not self._trust.takes_on_trust(request.subscriber, relay):
            return needs
        orders, affordable = self._requests.orders_for(request.subscriber), []
        for need in needs:
            if relay in need.orders or orders < self._unproven_orders(need):
                affordable.append(need)
                orders += relay not in need.orders
        return affordable

    def _unproven_orders(self, need: Need) -> int:
        content = self._catalogue.contents.get(need.unit[0]) if need.unit else None
        segments = len(content.manifest.digests) if content else 1
        return UNPROVEN_ORDERS * max(1, min(segments, UNPROVEN_FILE_BYTES // self._catalogue.segment_bytes))

    def _assign(self, request: OpenRequest, relay: DeviceId, needs: list[Need], order: Order) -> None:
        if not needs:
            return
        if self._unsent:
            self._send_releases(request)  # First, since they make room.
        if order.worth is None:
            key, terms = (request.subscriber, request.id), (request.deadline_s, order.feeds)
            rows = [(*key, need.segment.digest, relay, need.segment.size_bytes, *terms) for need in needs]
            self._save("INSERT INTO relays VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
        for need in needs:
            self._requests.set_order(request, need, relay, order)
        self._fleet.devices[relay].send(self._message(request, needs, order))

    def _release(self, request: OpenRequest, relay: DeviceId, needs: list[Need]) -> None:
        digests = [need.segment.digest for need in needs]
        if self._choice.reserves:
            rows = [(request.subscriber, request.id, digest, relay) for digest in digests]
            self._save(
                "DELETE FROM relays WHERE subscriber = ? AND request = ? AND digest = ? AND relay = ?", rows
            )
        for need in needs:
            self._requests.set_order(request, need, relay, None)
        self._unsent.setdefault(request, {}).setdefault(relay, []).extend(digests)
        if self._choice.reserves:  # The slots may be given to another request at once.
            self._send_releases(request)

    def _send_releases(self, request: OpenRequest) -> None:
        for relay, digests in self._unsent.pop(request, {}).items():
            self._fleet.devices[relay].send(Release(request.subscriber, request.id, digests))

    def _drop(self, request: OpenRequest, digests: list[Digest]) -> Collection[DeviceId]:
        """The request needs these no more. Returns the relays that this frees."""
        carried: dict[DeviceId, list[Need]] = defaultdict(list)
        for digest in digests:
            for relay in request.needs[digest].orders:
                carried[relay].append(request.needs[digest])
        for relay, needs in carried.items():
            self._release(request, relay, needs)
        for digest in digests:
            self._requests.remove_need(request, digest)
        return carried

    def _take_back(self, relay: DeviceId, excess_bytes: int) -> None:
        """End the orders that a relay no longer has room for, latest deadline first."""
        requests = self._requests.of() if excess_bytes > 0 else []
        for request in sorted(requests, key=lambda one: -one.deadline_s):
            needs = []
            for need in reversed(request.needs.values()):
                if excess_bytes > 0 and relay in need.orders:
                    needs.append(need)
                    excess_bytes -= need.segment.size_bytes
            if needs:
                self._take_off(request, relay, needs)

    def _take_off(self, request: OpenRequest, relay: DeviceId, needs: list[Need]) -> None:
        """Release a relay, and those that fetch for it."""
        self._release(request, relay, needs)
        for need in needs:
            for feeder in [feeder for feeder, order in need.orders.items() if order.feeds == relay]:
                self._take_off(request, feeder, [need])

    def _message(self, request: OpenRequest, needs: list[Need], order: Order) -> RelayOrder:
        segments, left_s = [need.segment for need in needs], max(0.0, request.deadline_s - self._clock.now())
        return RelayOrder(request.subscriber, request.id, segments, left_s, order.feeds, order.worth)

    def _save_want(self, statement: str, row: tuple[object, ...]) -> None:
        """A full disk must not cost the connection: subscribers repeat their wants, and old ones expire."""
        if not self._choice.reserves:
            with suppress(DiskFault):
                self._save(statement, [row])

    def _save(self, statement: str, rows: Iterable[tuple[object, ...]]) -> None:
        with transaction(self._database):
            self._database.executemany(statement, rows)


def _in_batches(files: list[Missing]) -> Iterator[Missing]:
    for file in files:
        for indexes in list(batched(file.indexes)) or [[]]:
            yield Missing(file.name, file.version, indexes)


def _gather_s(request: OpenRequest) -> float:
    return BULK_GATHER_S if request.segments > FEW_SEGMENTS else GATHER_S
