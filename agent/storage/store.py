"""The device's storage: a seed partition and a relay partition under one hard quota."""

import asyncio
import logging
import math
from collections.abc import Collection, Iterable, Mapping
from itertools import chain

from agent.ports import Payload, Storage
from agent.storage.retention import Claims, Pickup, Room, Segments, admit
from machine.clock import Clock
from machine.signal import Signal
from machine.tasks import backoff_s
from protocol.errors import DiskFault
from protocol.manifest import Digest, Segment
from protocol.messages.control import Rules
from protocol.units import DAY_S, MINUTE_S

log = logging.getLogger(__name__)


class Store:
    """Seeds claim storage first, and what they leave is the relay partition.

    A copy in a reserved relay slot is deleted on release. Any other copy that loses its claim stays as a
    spare, and is still served. When room is needed, the spare or seed of least worth gives way.
    """

    def __init__(self, storage: Storage, clock: Clock, quota_bytes: int) -> None:
        self.quota_bytes = quota_bytes
        self.held = storage.scan()
        self.used_bytes = sum(self.held.values())
        self.claims = Claims()
        self.carried: set[Digest] = set()
        """Picked up for a relay order that still stands."""
        self.relay_room_bytes = quota_bytes
        self.unfilled_seeds: Segments = {}
        self.wanted: Segments = {}
        """The segments that it would take in now."""
        self.keeps = False
        """Whether it also takes in what its owner fetched."""
        self.fault: str | None = None
        """The disk fault that has stopped the store. It takes nothing in meanwhile."""
        self.wants_more: Signal[[]] = Signal()
        self.can_offer: Signal[[Digest]] = Signal()
        self.changed: Signal[[Digest]] = Signal()
        """With a segment that has come or gone."""
        self._storage = storage
        self._clock = clock
        self._faults = 0
        self._spares = dict.fromkeys(self.held)
        self._relay_wishes: list[Segment] = []
        self._known_room: Room | None = None
        self._prices: object = None
        """The prices of room that `wanted` was worked out for."""
        self._writing = asyncio.Lock()

    def partition(self, pins: Segments, planned: Iterable[Segment]) -> None:
        """Set the seed partition, most important first."""
        claims, before = self.claims, self.claims.seeds
        seeds, self.relay_room_bytes = admit(chain(pins.values(), planned), self.quota_bytes, {})
        claims.pins, claims.seeds = pins, seeds
        self.unfilled_seeds = {
            digest: segment for digest, segment in seeds.items() if digest not in self.held
        }
        self._spares |= {digest: None for digest in before if digest in self.held and digest not in seeds}
        for digest in seeds:
            self._spares.pop(digest, None)
            if digest in self.held and digest not in before:
                self.can_offer.emit(digest)
        self.reserve(self._relay_wishes)
        self._known_room = None
        touched = chain(self.wanted, claims.relays, claims.pickups, self.unfilled_seeds, before)
        self._reconsider([key for key in touched if key not in self.held])
        seeds_first = chain(self.unfilled_seeds, self.wanted)
        self.wanted = {key: self.wanted[key] for key in seeds_first if key in self.wanted}

    def reserve(self, relays: Iterable[Segment]) -> None:
        """Set the reserved relay slots, most urgent first. What is already carried keeps its slot."""
        claims, before = self.claims, self.claims.relays
        self._relay_wishes = list(relays)
        carried_first = sorted(self._relay_wishes, key=lambda segment: segment.digest not in self.held)
        claims.relays, _ = admit(carried_first, self.relay_room_bytes, claims.seeds)
        for digest in before:
            if digest in self.held and digest not in claims.relays and not self.can_seed(digest):
                self._delete(digest)
        self._reconsider([*before, *claims.relays])

    def set_pickups(self, pickups: Mapping[Digest, Pickup | None]) -> None:
        """None ends one."""
        for digest, pickup in pickups.items():
            if pickup:
                self.claims.pickups[digest] = pickup
            else:
                self.claims.pickups.pop(digest, None)
                self.carried.discard(digest)
        self._reconsider(pickups)

    def set_worths(self, worths: Mapping[Digest, float], awaited: Iterable[Digest]) -> None:
        self.claims.prune_worths(self.held, awaited)
        self.claims.worths |= worths
        self._reconsider(worths)

    def follow(self, rules: Rules) -> None:
        self.keeps, self.claims.awaits_worths = rules.keeps, rules.sends_worths
        if not rules.sends_worths:
            self.claims.worths, self._known_room = {}, None
        self._reconsider(self.unfilled_seeds)

    def trim_after_start(self) -> None:
        """After a restart, once both partitions are set: what neither claims is spare, if it still fits."""
        for digest in self.claims.relays:
            self._spares.pop(digest, None)
        self.carried = self.claims.pickups.keys() & self._spares.keys()
        self._known_room = None
        self._reconsider(self._make_room(0) or ())

    def relay_slots(self) -> list[Digest]:
        """What has a relay slot now, filled or not."""
        return [
            digest for digest in chain(self.claims.relays, self.carried) if digest not in self.claims.seeds
        ]

    def can_seed(self, digest: Digest) -> bool:
        return digest in self.held and (digest in self.claims.seeds or digest in self._spares)

    def wants(self, digest: Digest) -> bool:
        return not self.fault and digest in self.wanted

    def gain(self, digest: Digest, size_bytes: int) -> float:
        """A segment's worth, less that of what it would evict. Infinite in free or claimed room."""
        worth = self.claims.worth_to_get(digest)
        return worth if worth == math.inf else worth - self._room().price(size_bytes)

    async def keep(self, digest: Digest, payload: Payload, *, is_own: bool = False) -> bool:
        """Store a verified segment, if it is wanted, or if the owner fetched it and it is worth its room."""
        claims = self.claims
        # One write at a time, so that the room made for a segment is still there when it lands.
        async with self._writing:
            is_kept = is_own and self._would_keep(digest, len(payload))
            outlasts_claims = is_kept or digest in claims.pickups
            if not (is_kept or self.wants(digest)) or (evicted := self._make_room(len(payload))) is None:
                return False
            try:
                await self._storage.write(digest, payload)
            except DiskFault as fault:
                self._note_fault(fault)
            else:
                self._gained(digest, len(payload))
                if outlasts_claims and digest not in claims.seeds:
                    self._spares[digest] = None
                    self.carried |= {digest} & claims.pickups.keys()
                elif digest not in claims.seeds and digest not in claims.relays:
                    self._delete(digest)
        self._reconsider([digest, *evicted])
        if digest in self.held:
            self.can_offer.emit(digest)
        return digest in self.held

    async def read(self, digest: Digest) -> Payload | None:
        """A held segment. One that has rotted is dropped, and wanted again."""
        if digest not in self.held:
            return None
        if self.keeps and digest in self._spares:
            self._spares[digest] = self._spares.pop(digest)  # Among equals, the longest unused goes first.
            self._known_room = None
        payload = await self._storage.read(digest)
        if payload is None and digest in self.held:
            self._delete(digest)
            self.unfilled_seeds = {
                key: seed for key, seed in self.claims.seeds.items() if key not in self.held
            }
            self._reconsider([digest])
        return payload

    async def purge(self, digests: list[Digest]) -> bool:
        """Delete these, and end all relay work on them. Returns whether they are gone."""
        async with self._writing:
            gone = set(digests)
            self.set_pickups(dict.fromkeys(gone & self.claims.pickups.keys()))
            self.reserve(segment for segment in self._relay_wishes if segment.digest not in gone)
            # A pin of another name may hold the same bytes.
            doomed = [key for key in digests if key in self.held and key not in self.claims.seeds]
            return sum(map(self._delete, doomed)) == len(doomed)

    def resume(self) -> None:
        if self.fault:
            self.fault = None
            self._reconsider(list(self.claims))
            self.wants_more.emit()

    def _reconsider(self, digests: Collection[Digest]) -> None:
        """These segments' claims or worths have changed. A new price of room bears on all the others too."""
        claims, wanted, has_grown = self.claims, self.wanted, False
        if (room := self._known_room) and any(
            room.depends_on(digest, claims.worth(digest)) for digest in digests if digest in self.held
        ):
            self._known_room = None
        is_priced = claims.pickups or (claims.awaits_worths and (digests or self.unfilled_seeds))
        if is_priced and (prices := self._room().prices()) != self._prices:
            self._prices, digests = prices, [*digests, *claims.pickups, *self.unfilled_seeds]
        for digest in digests:
            segment = None if digest in self.held else claims.segment(digest)
            if segment and self.gain(digest, segment.size_bytes) > 0:
                has_grown |= digest not in wanted
                wanted[digest] = segment
            else:
                wanted.pop(digest, None)
        if has_grown:
            self.wants_more.emit()

    def _would_keep(self, digest: Digest, size_bytes: int) -> bool:
        """A copy that is worth nothing gives way to a newer one."""
        if not self.keeps or self.fault or digest in self.held:
            return False
        return self.gain(digest, size_bytes) > 0 or not self._room().price(size_bytes)

    def _room(self) -> Room:
        if self._known_room is None:
            claims = self.claims
            seeds = (digest for digest in claims.worths if digest in claims.seeds and digest in self.held)
            copies = ((claims.worth(digest), digest) for digest in chain(self._spares, seeds))
            self._known_room = Room.among(copies, self.held, self.quota_bytes - self.used_bytes)
        return self._known_room

    def _make_room(self, size_bytes: int) -> list[Digest] | None:
        """Returns what it evicted. Claims never exceed the quota, so only a disk fault defeats this."""
        room = self._room()
        if room.price(size_bytes) < math.inf and all(map(self._evict, victims := room.victims(size_bytes))):
            return victims
        self._note_fault(DiskFault("cannot free room in the store; check the state folder's permissions"))
        return None

    def _evict(self, digest: Digest) -> bool:
        if self._delete(digest) and (seed := self.claims.seeds.get(digest)):
            # The slot is lent until the seed has a new worth, so that two copies cannot keep trading places.
            self.claims.worths[digest], self.unfilled_seeds[digest] = 0.0, seed
        return digest not in self.held

    def _gained(self, digest: Digest, size_bytes: int) -> None:
        self._faults, self._known_room = 0, None
        self.held[digest] = size_bytes
        self.used_bytes += size_bytes
        assert self.used_bytes <= self.quota_bytes
        self.unfilled_seeds.pop(digest, None)
        self.changed.emit(digest)

    def _delete(self, digest: Digest) -> bool:
        self._known_room = None
        try:
            self._storage.delete(digest)
        except DiskFault as fault:
            if digest not in self.claims.seeds:
                self._spares[digest] = None
            self._note_fault(fault)
            return False
        self.used_bytes -= self.held.pop(digest)
        self._spares.pop(digest, None)
        self.carried.discard(digest)
        self.changed.emit(digest)
        return True

    def _note_fault(self, fault: DiskFault) -> None:
        if not self.fault:
            log.warning("%s", fault)
            self.fault = str(fault)
            # Each try costs a download, perhaps a metered one.
            self._faults += 1
            self._clock.call_at(self._clock.now() + backoff_s(self._faults, MINUTE_S, DAY_S / 2), self.resume)
