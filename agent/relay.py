"""The relay role: carry segments for a subscriber until released, or until its patience ends."""

from collections.abc import Container
from functools import partial

from msgspec import Struct, field

from agent.events import RelayOrdered
from agent.ports import Ports
from agent.signals import Signal
from agent.store import Store
from agent.table import Table
from machine.clock import Timer
from protocol.identity import DeviceId
from protocol.manifest import Digest, Segment
from protocol.messages import RelayOrder, Release


class Errand(Struct):
    subscriber: DeviceId
    deadline_s: float
    patience_s: float
    segments: dict[Digest, Segment]
    feeds: set[DeviceId] = field(default_factory=set)


class Relay:
    def __init__(self, ports: Ports, store: Store) -> None:
        self.released: Signal[[]] = Signal()
        self._ports = ports
        self._store = store
        self._table = Table(ports.journal, "relaying", Errand)
        self.errands = self._table.load()
        self._timers: dict[str, Timer] = {}
        for key, errand in self.errands.items():
            # The clock may have been set back since.
            errand.deadline_s = min(errand.deadline_s, ports.clock.now() + errand.patience_s)
            self._expire_in_time(key)
        self._reserve()

    def accept(self, order: RelayOrder) -> None:
        self._add(order)
        self._ports.observe(RelayOrdered(order.request, order.subscriber, len(order.segments)))
        self._reserve()
        self._announce(order)

    def replace(self, orders: list[RelayOrder]) -> None:
        known = {
            (errand.subscriber, digest) for errand in self.errands.values() for digest in errand.segments
        }
        for key in list(self.errands):
            self._remove(key)
        for order in orders:
            self._add(order)
        self._reserve()
        for order in orders:
            self._announce(order, but=known)
        self.released.emit()

    def release(self, release: Release) -> None:
        key = _key(release)
        if errand := self.errands.get(key):
            for digest in release.digests:
                errand.segments.pop(digest, None)
            # Only the last release is journalled. After a restart, `Welcome` corrects the others.
            if not errand.segments:
                self._remove(key)
            self._reserve()
            self.released.emit()

    def carries_for(self, peer: DeviceId, digest: Digest) -> bool:
        return digest in self._store.held and any(
            digest in errand.segments and (peer == errand.subscriber or peer in errand.feeds)
            for errand in self.errands.values()
        )

    def _add(self, order: RelayOrder) -> None:
        key = _key(order)
        if key not in self.errands:
            deadline_s = self._ports.clock.now() + order.patience_s
            self.errands[key] = Errand(order.subscriber, deadline_s, order.patience_s, {})
            self._expire_in_time(key)
        self.errands[key].segments |= {segment.digest: segment for segment in order.segments}
        if order.feeds:
            self.errands[key].feeds.add(order.feeds)
        self._table.note({key: self.errands[key]})

    def _announce(self, order: RelayOrder, but: Container[tuple[DeviceId, Digest]] = ()) -> None:
        """A copy that is here for one subscriber may now go to another. Old news would cost peers a link."""
        for segment in order.segments:
            if segment.digest in self._store.held and (order.subscriber, segment.digest) not in but:
                self._store.can_offer.emit(segment.digest)

    def _remove(self, key: str) -> None:
        del self.errands[key]
        self._timers.pop(key).cancel()
        self._table.erase([key])

    def _expire_in_time(self, key: str) -> None:
        self._timers[key] = self._ports.clock.call_at(
            self.errands[key].deadline_s, partial(self._expire, key)
        )

    def _expire(self, key: str) -> None:
        self._remove(key)
        self._reserve()
        self.released.emit()

    def _reserve(self) -> None:
        by_deadline = sorted(self.errands.values(), key=lambda errand: errand.deadline_s)
        self._store.reserve(segment for errand in by_deadline for segment in errand.segments.values())


def _key(message: RelayOrder | Release) -> str:
    return f"{message.subscriber}/{message.request}"
