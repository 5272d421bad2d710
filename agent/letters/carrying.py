"""Carrying content toward the subscribers whose letters ask for it."""

import math
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

from agent.bulletin.known_catalogue import KnownCatalogue
from agent.letters.cargo import Cargo, cargo_of
from agent.letters.carry_policy import CarriedRequest, CarryPolicy, DeliveredCopy
from agent.letters.mailbag import Mailbag
from agent.letters.meetings import Meetings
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

PAID_WORTH = 10.0
"""A copy that this device has paid for may be the only one, and a subscriber is waiting for it."""
MAX_SEGMENTS = 65_536
"""For all subscribers together. One of them gets at most half of the store."""
REMEMBERED = 10_000


@dataclass(eq=False)
class Carrying:
    """Claims room for each letter's segments at the policy's worth, and clears them on delivery."""

    _ports: Ports
    _mailbag: Mailbag
    _catalogue: KnownCatalogue
    _page_fetcher: PageFetcher
    _store: Store
    _relay: Relay
    _meetings: Meetings
    _policy: CarryPolicy

    def __post_init__(self) -> None:
        self.changed: Signal[[]] = Signal()
        self.cargoes: dict[DeviceId, Cargo] = {}
        self._clock = self._ports.clock
        self._claims: dict[DeviceId, dict[Digest, Pickup]] = {}
        self._claimants: dict[Digest, set[DeviceId]] = {}
        self._paid: set[Digest] = set()
        self._askers = OrderedDict[Digest, frozenset[DeviceId]]()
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
        self._paid.update(digest for digest in digests if digest in self._claimants)
        self._claim(digests)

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
        claims: dict[Digest, Pickup] = {}
        for lot in reversed(self.cargoes[sender].lots) if sender in self.cargoes else ():
            left_s = max(0.0, lot.deadline_s - now_s)
            if (
                worth := self._policy.worth(CarriedRequest(sender, left_s, self._meetings.per_day(sender)))
            ) > 0:
                claims = {key: Pickup(worth, segment) for key, segment in lot.segments.items()} | claims
            next_s = min(next_s, lot.deadline_s if left_s else math.inf)
        if timer := self._timers.pop(sender, None):
            timer.cancel()
        if claims:
            self._claims[sender] = claims
        if next_s < math.inf:
            self._timers[sender] = self._clock.call_at(next_s, partial(self._price, sender))
        for digest in claims:
            self._claimants.setdefault(digest, set()).add(sender)
            self._note_asker(digest, sender)
        ended = [digest for digest in before if digest not in claims]
        for digest in ended:
            self._claimants[digest].remove(sender)
            if not self._claimants[digest]:
                del self._claimants[digest]
                self._paid.discard(digest)
        carried = [
            digest for digest in ended if digest in self._store.carried and digest not in self._claimants
        ]
        self._claim([*claims, *ended])
        for digest in carried:
            self._clear(digest)

    def _claim(self, digests: list[Digest]) -> None:
        if digests:
            self._relay.carry({digest: self._pickup(digest) for digest in digests})

    def _pickup(self, digest: Digest) -> Pickup | None:
        pickups = [self._claims[sender][digest] for sender in self._claimants.get(digest, ())]
        worth = math.fsum(pickup.worth for pickup in pickups) + PAID_WORTH * (digest in self._paid)
        return Pickup(worth, min(pickups, key=lambda one: one.segment.url or "").segment) if pickups else None

    def _note_asker(self, digest: Digest, sender: DeviceId) -> None:
        self._askers[digest] = self._askers.pop(digest, frozenset()) | {sender}
        if len(self._askers) > REMEMBERED:
            self._askers.popitem(last=False)

    def _clear(self, digest: Digest) -> None:
        requests = len(self._askers.get(digest, ()))
        if not self._policy.keeps(DeliveredCopy(self._store.claims.worths.get(digest, 0.0), requests)):
            self._store.discard(digest)
