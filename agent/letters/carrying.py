"""Carrying content toward the subscribers whose letters ask for it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from agent.bulletin.known_catalogue import KnownCatalogue
from agent.forwarding.checked_policy import CheckedPolicy
from agent.forwarding.policy import Copy
from agent.letters.cargo import Cargo, Lot, cargo_of
from agent.letters.mailbag import Mailbag
from agent.listings.page_fetcher import PageFetcher
from agent.ports import Ports
from agent.storage.relay import Relay
from agent.storage.retention import Pickup
from agent.storage.store import Store
from machine.clock import Timer
from machine.signal import Signal
from protocol.identity import DeviceId
from protocol.letters.letter import Kind
from protocol.manifest import Digest
from protocol.messages.handover import copy_id

PAID_WORTH = 10.0
"""A copy that this device has paid for may be the only one, and a subscriber is waiting for it."""
MAX_SEGMENTS = 65_536
"""For all subscribers together. One of them gets at most half of the store."""


class _Claim(NamedTuple):
    worth: float
    lot: Lot


@dataclass(eq=False)
class Carrying:
    """Claims room for each letter's segments at the policy's worth, and clears them on delivery."""

    _ports: Ports
    _mailbag: Mailbag
    _catalogue: KnownCatalogue
    _page_fetcher: PageFetcher
    _store: Store
    _relay: Relay
    _policy: CheckedPolicy | None
    """None if its copies come by hand-over. A letter then claims only what this device pays for."""

    def __post_init__(self) -> None:
        self.changed: Signal[[]] = Signal()
        self.cargoes: dict[DeviceId, Cargo] = {}
        self._clock = self._ports.clock
        self._claims: dict[DeviceId, dict[Digest, _Claim]] = {}
        self._claimants: dict[Digest, set[DeviceId]] = {}
        self.paid: set[Digest] = set()
        self._forwarded: dict[Digest, Pickup] = {}
        self._timers: dict[DeviceId, Timer] = {}
        self._mailbag.changed.connect(self._follow)

    def review_all(self) -> None:
        """The catalogue has changed, or the agent has started."""
        for sender in self._mailbag.senders("requests"):
            self._follow(sender, "requests")

    def follow_pages(self, gained: Iterable[Digest]) -> None:
        pages = set(gained)
        for sender in [one for one, cargo in self.cargoes.items() if not pages.isdisjoint(cargo.pages)]:
            self._follow(sender, "requests")

    def is_for(self, subscriber: DeviceId, digest: Digest) -> bool:
        return subscriber in self._claimants.get(digest, ())

    def note_paid(self, digests: list[Digest]) -> None:
        self.paid.update(digest for digest in digests if digest in self._claimants)
        self._claim(digests)

    def hold(self, digest: Digest, pickup: Pickup | None) -> None:
        """For the copies that come by hand-over. None ends the claim."""
        if pickup:
            self._forwarded[digest] = pickup
        else:
            self._forwarded.pop(digest, None)
        self._claim([digest])

    def _follow(self, sender: DeviceId, kind: Kind) -> None:
        if kind != "requests" or sender == self._ports.identity.device:
            return
        held, had_pages = (
            self._mailbag.get(sender, kind),
            bool(self.cargoes.pop(sender, Cargo([], [], False)).pages),
        )
        has_room = len(self._claimants) < MAX_SEGMENTS or sender in self._claims
        if held and has_room and self._store.quota_bytes:
            signed_s = self._clock.now() - held.age_s
            cargo = cargo_of(held.letter, signed_s, self._catalogue, self._store.quota_bytes // 2)
            if cargo.lots:
                self.cargoes[sender] = cargo
        if had_pages or (sender in self.cargoes and self.cargoes[sender].pages):
            self._page_fetcher.seek("carrying", (page for one in self.cargoes.values() for page in one.pages))
        self._price(sender)
        self.changed.emit()

    def _price(self, sender: DeviceId) -> None:
        now_s, next_s, before = self._clock.now(), math.inf, self._claims.pop(sender, {})
        claims: dict[Digest, _Claim] = {}
        for lot in self.cargoes[sender].lots if sender in self.cargoes else ():
            for digest in lot.segments:
                worth = self._policy.worth(_copy(sender, lot, digest)) if self._policy else 0.0
                claims[digest] = _Claim(worth, lot)
            next_s = min(next_s, lot.deadline_s if lot.deadline_s > now_s else math.inf)
        if timer := self._timers.pop(sender, None):
            timer.cancel()
        if claims:
            self._claims[sender] = claims
        if next_s < math.inf:
            self._timers[sender] = self._clock.call_at(next_s, partial(self._price, sender))
        for digest in claims:
            self._claimants.setdefault(digest, set()).add(sender)
        ended = [digest for digest in before if digest not in claims]
        for digest in ended:
            self._claimants[digest].remove(sender)
            if not self._claimants[digest]:
                del self._claimants[digest]
                self.paid.discard(digest)
        carried = [
            digest for digest in ended if digest in self._store.carried and digest not in self._claimants
        ]
        self._claim([*claims, *ended])
        for digest in carried:
            if not (self._policy and self._policy.delivered(_copy(sender, before[digest].lot, digest))):
                self._store.discard(digest)

    def _claim(self, digests: list[Digest]) -> None:
        if digests:
            self._relay.carry({digest: self._pickup(digest) for digest in digests})

    def _pickup(self, digest: Digest) -> Pickup | None:
        claims = [self._claims[sender][digest] for sender in self._claimants.get(digest, ())]
        if not (worth := math.fsum(claim.worth for claim in claims) + PAID_WORTH * (digest in self.paid)):
            return self._forwarded.get(digest)
        return Pickup(
            worth, min((claim.lot.segments[digest] for claim in claims), key=lambda one: one.url or "")
        )


def _copy(sender: DeviceId, lot: Lot, digest: Digest) -> Copy:
    size_bytes = lot.segments[digest].size_bytes
    return Copy(copy_id(sender, lot.request, digest), sender, digest, size_bytes, lot.deadline_s)
