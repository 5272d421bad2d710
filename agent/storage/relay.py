"""The relay role: carry a subscriber's segments until released, or until its patience ends."""

from collections.abc import Container, Iterable, Mapping
from functools import partial

from agent.events import RelayOrdered
from agent.peers.transfers import Transfers
from agent.ports import Ports
from agent.storage.relay_journal import AcceptedOrder, RelayJournal
from agent.storage.retention import Pickup, Segments
from agent.storage.store import Store
from machine.clock import Timer
from protocol.identity import DeviceId
from protocol.manifest import Digest
from protocol.messages.from_coordinator import RelayOrder, Release

FINISH_S = 15.0
"""How long a pick-up that is under way may go on after its release."""


class Relay:
    """Turns the coordinator's relay orders into claims on the store, and ends them in time."""

    def __init__(self, ports: Ports, store: Store, transfers: Transfers) -> None:
        self._transfers = transfers
        self._ports = ports
        self._store = store
        self._journal = RelayJournal(ports.journal)
        self.orders = self._journal.load()
        self._reserving: dict[str, AcceptedOrder] = {}
        self._naming: dict[Digest, dict[str, AcceptedOrder]] = {}
        """The orders that name each segment."""
        self._in_transit: dict[Digest, Pickup] = {}
        """What the device has itself chosen to carry."""
        self._timers: dict[str, Timer] = {}
        self._finishing: set[tuple[str, Digest]] = set()
        """Released while they were being picked up, and not ordered again since."""
        for key, accepted in self.orders.items():
            # The clock may have been set back since.
            accepted.deadline_s = min(accepted.deadline_s, ports.clock.now() + accepted.patience_s)
            self._expire_in_time(key)
            self._index(key, accepted.segments)
        self._claim_all()

    def accept(self, order: RelayOrder) -> None:
        key, segments = _key(order), _by_digest(order)
        added = self._add(key, order, segments)
        # An order with a worth, for a copy that is here already, only keeps that from being evicted.
        if added and (order.worth is None or not self._store.held.keys() >= segments.keys()):
            self._ports.observe(RelayOrdered(order.request, order.subscriber, added))
        self._claim(self.orders[key], segments)
        self._announce(order)

    def replace(self, orders: list[RelayOrder]) -> None:
        known = {
            (accepted.subscriber, digest) for accepted in self.orders.values() for digest in accepted.segments
        }
        for key in list(self.orders):
            self._remove(key)
        for order in orders:
            self._add(_key(order), order, _by_digest(order))
        self._claim_all()
        for order in orders:
            self._announce(order, but=known)
        self._transfers.drop_unwanted()

    def release(self, release: Release) -> None:
        """Where copies have lasting worths, one that is half here is finished, for later requests."""
        if (key := _key(release)) not in self.orders:
            return
        worths = self.orders[key].worths if self._store.claims.awaits_worths else None
        digests = release.digests
        if worths and (running := worths.keys() & filter(self._transfers.is_running, digests)):
            digests = [digest for digest in digests if digest not in running]
            self._finishing |= {(key, digest) for digest in running}
            self._ports.clock.call_at(self._ports.clock.now() + FINISH_S, partial(self._finish, key, running))
        self._release(key, digests)

    def carry(self, pickups: Mapping[Digest, Pickup | None]) -> None:
        """For requests in transit, beside the orders. None ends one."""
        for digest, pickup in pickups.items():
            if pickup:
                self._in_transit[digest] = pickup
            else:
                self._in_transit.pop(digest, None)
        self._price(pickups)
        self._transfers.drop_unwanted()

    def carries_for(self, peer: DeviceId, digest: Digest) -> bool:
        return digest in self._store.held and any(
            peer == accepted.subscriber or peer in accepted.feeds
            for accepted in self._naming.get(digest, {}).values()
        )

    def _add(self, key: str, order: RelayOrder, segments: Segments) -> int:
        """Returns the number of segments that are new to the order."""
        if key not in self.orders:
            deadline_s = self._ports.clock.now() + order.patience_s
            self.orders[key] = AcceptedOrder(order.subscriber, deadline_s, order.patience_s, {})
            self._expire_in_time(key)
        accepted = self.orders[key]
        before = len(accepted.segments)
        if self._finishing:
            self._finishing -= {(key, digest) for digest in segments}
        accepted.segments |= segments
        if order.feeds:
            accepted.feeds.add(order.feeds)
        if order.worth is not None:
            accepted.worths = accepted.worths or {}
            accepted.worths.update(dict.fromkeys(segments, order.worth))
        self._index(key, segments)
        self._journal.note(key, accepted, segments)
        return len(accepted.segments) - before

    def _index(self, key: str, digests: Iterable[Digest]) -> None:
        accepted = self.orders[key]
        for digest in digests:
            self._naming.setdefault(digest, {})[key] = accepted
        if accepted.worths is None:
            self._reserving[key] = accepted
        else:
            self._reserving.pop(key, None)

    def _unindex(self, key: str, digest: Digest) -> None:
        del self._naming[digest][key]
        if not self._naming[digest]:
            del self._naming[digest]

    def _announce(self, order: RelayOrder, but: Container[tuple[DeviceId, Digest]] = ()) -> None:
        """A copy that is here for one subscriber may now go to another. Old news would cost peers a link."""
        for segment in order.segments if order.worth is None else ():
            if segment.digest in self._store.held and (order.subscriber, segment.digest) not in but:
                self._store.can_offer.emit(segment.digest)

    def _release(self, key: str, digests: list[Digest] | None = None) -> None:
        accepted = self.orders[key]
        digests = list(accepted.segments) if digests is None else digests
        for digest in digests:
            if accepted.segments.pop(digest, None):
                self._unindex(key, digest)
            if accepted.worths:
                accepted.worths.pop(digest, None)
        # Only the last release is journalled. After a restart, `Welcome` corrects the others.
        if not accepted.segments:
            self._remove(key)
        self._claim(accepted, digests)
        self._transfers.drop_unwanted()

    def _finish(self, key: str, digests: set[Digest]) -> None:
        due = [digest for digest in sorted(digests) if (key, digest) in self._finishing]
        self._finishing -= {(key, digest) for digest in due}
        if key in self.orders:
            self._release(key, due)

    def _remove(self, key: str) -> None:
        for digest in self.orders.pop(key).segments:
            self._unindex(key, digest)
        self._reserving.pop(key, None)
        self._timers.pop(key).cancel()
        self._journal.erase(key)

    def _expire_in_time(self, key: str) -> None:
        self._timers[key] = self._ports.clock.call_at(
            self.orders[key].deadline_s, partial(self._release, key)
        )

    def _claim(self, accepted: AcceptedOrder, digests: Iterable[Digest]) -> None:
        if accepted.worths is None:
            self._reserve()
        else:
            self._price(digests)

    def _claim_all(self) -> None:
        self._reserve()
        priced = [digest for accepted in self.orders.values() for digest in accepted.worths or ()]
        self._price([*self._store.claims.pickups, *priced])

    def _reserve(self) -> None:
        reserving = sorted(self._reserving.values(), key=lambda accepted: accepted.deadline_s)
        self._store.reserve(segment for accepted in reserving for segment in accepted.segments.values())

    def _price(self, digests: Iterable[Digest]) -> None:
        """Where several requests want one segment, the highest worth counts."""
        pickups: dict[Digest, Pickup | None] = {}
        for digest in digests:
            best = self._in_transit.get(digest)
            for accepted in self._naming[digest].values() if digest in self._naming else ():
                worth = accepted.worths.get(digest) if accepted.worths else None
                if worth is not None and (best is None or worth > best.worth):
                    best = Pickup(worth, accepted.segments[digest])
            pickups[digest] = best
        self._store.set_pickups(pickups)


def _by_digest(order: RelayOrder) -> Segments:
    return {segment.digest: segment for segment in order.segments}


def _key(message: RelayOrder | Release) -> str:
    return f"{message.subscriber}/{message.request}"
