"""The copies that a device holds for its forwarding policy."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from msgspec.structs import replace

from agent.forwarding.checked_policy import CheckedPolicy, decode_state
from agent.forwarding.policy import Copy
from agent.journal_table import JournalTable
from agent.letters.carrying import Carrying
from agent.ports import Ports
from agent.storage.relay import Relay
from agent.storage.retention import Pickup
from agent.storage.store import Store
from machine.signal import Signal
from machine.tasks import Alarm
from protocol import wire
from protocol.identity import DeviceId
from protocol.manifest import Digest, Segment
from protocol.messages.handover import CopyId, Label
from protocol.messages.report_entries import RequestId

MAX_COPIES = 16_384
_NO_STATE = wire.encode({})


@dataclass(eq=False, slots=True)
class Held:
    """A copy, with what the policy does not see of it."""

    copy: Copy
    label: Label
    """As it came."""
    worth: float = 0.0
    handovers: int = 0


class _Saved(NamedTuple):
    label: Label
    deadline_s: float
    is_held: bool


@dataclass(eq=False)
class Copies:
    """Starts copies at a seed, claims room for each at the policy's worth, and ends them with the patience.

    They outlast a restart, with their state as of the last hand-over.
    """

    _ports: Ports
    _policy: CheckedPolicy
    _store: Store
    _relay: Relay
    _carrying: Carrying

    def __post_init__(self) -> None:
        self.gained: Signal[[]] = Signal()
        self.held: dict[CopyId, Held] = {}
        self._coming: dict[CopyId, Held] = {}
        self._by_digest: dict[Digest, dict[CopyId, Held]] = {}
        self._deadlines_s: dict[CopyId, float] = {}
        """Also of those that were dropped, so that a seed does not start one twice."""
        self._clock = self._ports.clock
        self._table = JournalTable(self._ports.journal, "forwarded copies", _Saved)
        self._alarm = Alarm(self._clock, self.review)

    def resume(self) -> None:
        for key, (label, deadline_s, is_held) in self._table.load().items():
            # The clock may have been set back since.
            self._deadlines_s[key] = deadline_s = min(deadline_s, self._clock.now() + label.patience_s)
            if is_held and label.digest in self._store.held:
                self._keep(_held(label, deadline_s))
        self.review()

    def review(self) -> None:
        """The store or the known requests may have changed, or some patience has ended."""
        now_s, stored = self._clock.now(), self._store.held
        for held in list(self.held.values()):
            if held.copy.deadline_s <= now_s or held.label.digest not in stored:
                self.drop(held)
        self._table.erase(ended := [key for key, end_s in self._deadlines_s.items() if end_s <= now_s])
        for key in ended:
            del self._deadlines_s[key]
        for subscriber, request, digest, deadline_s in list(self._seeded_requests()):
            label = Label(subscriber, request, digest, stored[digest], deadline_s - now_s, 0, _NO_STATE)
            if deadline_s > now_s and label.id not in self._deadlines_s and self._has_place(label):
                held = _held(label, deadline_s)
                self._policy.start(held.copy)
                self._keep(held)
        self._alarm.by(min(self._deadlines_s.values(), default=math.inf))

    def reprice(self) -> None:
        for held in list(self.held.values()):
            self._price(held)

    def label_of(self, held: Held, last_asked: str) -> Label:
        patience_s = min(held.label.patience_s, max(0.0, held.copy.deadline_s - self._clock.now()))
        return replace(held.label, patience_s=patience_s, state=self._policy.state_of(held.copy, last_asked))

    def expect(self, label: Label, deadline_s: float) -> bool:
        """Claims room for an offer, if the policy wants it and it fits. `settle` must follow then."""
        if deadline_s <= self._clock.now() or not self._has_place(label):
            return False
        held = _held(replace(label, hops=min(label.hops, 2**32) + 1), deadline_s)
        held.worth = self._policy.worth(held.copy)
        is_here = label.digest in self._store.held
        if not (held.worth and (is_here or self._has_room(held))):
            return False
        self._coming[label.id] = self._by_digest.setdefault(label.digest, {})[label.id] = held
        self._claim(label.digest)
        return True

    def settle(self, key: CopyId, granted: bytes | None) -> None:
        """With the state that the holder gave the copy, or None if it did not come."""
        coming = self._coming.pop(key)
        try:
            if granted is not None and coming.label.digest in self._store.held:
                self._keep(_held(replace(coming.label, state=granted), coming.copy.deadline_s))
        finally:
            if key not in self.held:
                self._release(coming)

    def hand_over(self, held: Held, peer: DeviceId) -> bytes:
        state = self._policy.hand_over(held.copy, peer)
        held.handovers += 1
        self._save(held, is_held=True)
        self._price(held)
        return state

    def drop(self, held: Held, *, keep_bytes: bool = False) -> None:
        del self.held[held.copy.id]
        self._save(held, is_held=False)
        self._release(held, keep_bytes=keep_bytes)

    def _seeded_requests(self) -> Iterator[tuple[DeviceId, RequestId, Digest, float]]:
        """The coordinator tells a request to the seeds. A letter tells everyone, so only some may start."""
        stored, seeds, paid = self._store.held, self._store.claims.seeds, self._carrying.paid
        for key, order in self._relay.orders.items():
            request = key.removeprefix(f"{order.subscriber}/")
            for digest in filter(stored.__contains__, order.segments):
                yield order.subscriber, request, digest, order.deadline_s
        for subscriber, cargo in self._carrying.cargoes.items():
            for lot in cargo.lots:
                for digest in lot.segments:
                    if digest in stored and (digest in seeds or digest in paid):
                        yield subscriber, lot.request, digest, lot.deadline_s

    def _has_place(self, label: Label) -> bool:
        is_new = label.id not in self.held and label.id not in self._coming
        return is_new and len(self._deadlines_s) < MAX_COPIES

    def _has_room(self, held: Held) -> bool:
        """A peer's word on the size must not take the place of the manifest's, where that is known."""
        store, label = self._store, held.label
        known = store.claims.segment(label.digest)
        is_sound = not store.fault and (not known or known.size_bytes == label.size_bytes)
        return is_sound and store.price_of_room(label.size_bytes) < held.worth

    def _keep(self, held: Held) -> None:
        key = held.copy.id
        self.held[key] = self._by_digest.setdefault(held.label.digest, {})[key] = held
        self._deadlines_s[key] = held.copy.deadline_s
        self._alarm.by(held.copy.deadline_s)
        self._save(held, is_held=True)
        self._price(held)
        self.gained.emit()

    def _price(self, held: Held) -> None:
        before, held.worth = held.worth, self._policy.worth(held.copy)
        if not held.worth:
            self.drop(held)
        elif held.worth != before:
            self._claim(held.label.digest)

    def _release(self, held: Held, *, keep_bytes: bool = False) -> None:
        digest = held.label.digest
        alike = self._by_digest.get(digest, {})
        alike.pop(held.copy.id, None)
        if not alike:
            self._by_digest.pop(digest, None)
        self._claim(digest)
        if not keep_bytes:
            self._store.discard(digest)

    def _claim(self, digest: Digest) -> None:
        """Copies of one segment share their bytes, and their worths add up."""
        alike, pickup = list(self._by_digest.get(digest, {}).values()), None
        if alike:
            size_bytes = self._store.held.get(digest, alike[0].label.size_bytes)
            pickup = Pickup(math.fsum(one.worth for one in alike), Segment(digest, size_bytes))
        self._carrying.hold(digest, pickup)

    def _save(self, held: Held, *, is_held: bool) -> None:
        label = self.label_of(held, "worth") if is_held else held.label
        self._table.note({held.copy.id: _Saved(label, held.copy.deadline_s, is_held)})


def _held(label: Label, deadline_s: float) -> Held:
    state = decode_state(label.state)
    copy = Copy(label.id, label.subscriber, label.digest, label.size_bytes, deadline_s, label.hops, state)
    return Held(copy, label)
