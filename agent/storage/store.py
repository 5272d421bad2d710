"""The device's storage: a seed partition and a relay partition under one hard quota."""

import asyncio
import logging
import math
from collections import OrderedDict
from collections.abc import Collection, Container, Iterable, Iterator, Mapping
from itertools import chain, count, takewhile

from agent.passes import Passes
from agent.ports import Payload, Storage
from agent.storage.retention import Claims, EvictionQueue, Pickup, Room, Segments, admit
from machine.clock import Clock
from machine.signal import Signal
from machine.tasks import backoff_s
from protocol.errors import DiskFault
from protocol.manifest import MAX_SEGMENT_BYTES, Digest, Segment
from protocol.messages.from_coordinator import Rules
from protocol.units import DAY_S, MINUTE_S

log = logging.getLogger(__name__)

REST_PER_CLAIM_S = 0.005
REST_PER_RELAY_S = 0.002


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
        self.unfilled_seeds: Segments = OrderedDict()
        self.wanted: Segments = OrderedDict()
        """The segments that it would take in now."""
        self.keeps = False
        """Whether it also takes in what its owner fetched."""
        self.fault: str | None = None
        """The disk fault that has stopped the store. It takes nothing in meanwhile."""
        self.wants_more: Signal[[]] = Signal()
        self.reconsidered: Signal[[]] = Signal()
        """What it wants or carries may have changed, either way."""
        self.can_offer: Signal[...] = Signal()
        """With the digests that it can newly serve."""
        self.changed: Signal[[Collection[Digest]]] = Signal()
        """With the segments that have come or gone."""
        self._storage = storage
        self._clock = clock
        self._faults = 0
        self._serials = count()
        self._spares = dict(zip(self.held, self._serials, strict=False))
        """Each with when it was last used."""
        self._seed_ranks: dict[Digest, int] = {}
        self._evictions: EvictionQueue | None = None
        """Made when the store is first found full."""
        self._writing_bytes = 0
        self._passes = Passes(clock, lambda: self._reconsider(()))
        self._relay_wishes: list[Segment] = []
        self._next_relay_wishes: Iterable[Segment] = ()
        self._reserving = Passes(clock, lambda: self.reserve(self._next_relay_wishes))
        self._known_room: Room | None = None
        self._prices: object = None
        """The prices of room that `wanted` was worked out for."""
        self._writing = asyncio.Lock()

    def partition(self, pins: Segments, planned: Iterable[Segment]) -> None:
        """Set the seed partition, most important first."""
        claims, before = self.claims, self.claims.seeds
        seeds, self.relay_room_bytes = admit(chain(pins.values(), planned), self.quota_bytes, {})
        claims.pins, claims.seeds = pins, seeds
        self.unfilled_seeds = OrderedDict((key, seed) for key, seed in seeds.items() if key not in self.held)
        self._spares |= {key: next(self._serials) for key in before if key in self.held and key not in seeds}
        for digest in seeds:
            self._spares.pop(digest, None)
        self._forget_room()
        if offered := [digest for digest in seeds if digest in self.held and digest not in before]:
            self.can_offer.emit(*offered)
        self._reserve(self._relay_wishes)
        touched = chain(self.wanted, claims.relays, claims.pickups, self.unfilled_seeds, before)
        self._reconsider([key for key in touched if key not in self.held])
        seeds_first = chain(self.unfilled_seeds, self.wanted)
        self.wanted = OrderedDict((key, self.wanted[key]) for key in seeds_first if key in self.wanted)

    def reserve(self, relays: Iterable[Segment]) -> None:
        """Set the reserved relay slots, most urgent first. What is already carried keeps its slot.

        Where there are very many, changes are gathered for a moment, and only the last `relays` is read.
        """
        self._next_relay_wishes, wished = relays, len(self._relay_wishes)
        if self._reserving.may_begin(wished, REST_PER_RELAY_S * wished):
            self._reserve(relays)

    def _reserve(self, relays: Iterable[Segment]) -> None:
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

    def set_worths(self, worths: Mapping[Digest, float], awaited: Container[Digest]) -> None:
        if self.claims.prune_worths(self.held, awaited):
            self._forget_room()
        if self._evictions is not None:
            self._seed_ranks |= {key: next(self._serials) for key in worths if key not in self._seed_ranks}
        self.claims.worths |= worths
        self._reconsider(worths)

    def follow(self, rules: Rules) -> None:
        self.keeps, self.claims.awaits_worths = rules.keeps, rules.sends_worths
        if not rules.sends_worths:
            self.claims.worths = {}
            self._forget_room()
        self._reconsider(self.unfilled_seeds)

    def trim_after_start(self) -> None:
        """After a restart, once both partitions are set: what neither claims is spare, if it still fits."""
        for digest in self.claims.relays:
            self._spares.pop(digest, None)
        self.carried = self.claims.pickups.keys() & self._spares.keys()
        self._forget_room()
        self._reconsider(self._make_room(0) or ())

    async def finish_writing(self) -> None:
        """From its return until the caller next waits, no write is under way."""
        async with self._writing:
            pass

    def resize(self, quota_bytes: int, pins: Segments, planned: Iterable[Segment]) -> None:
        """As `partition`, under a new quota. What no longer fits is deleted before this returns."""
        assert not self._writing_bytes
        self.quota_bytes = quota_bytes
        self.partition(pins, planned)
        self._forget_room()
        self._reconsider([*(self._make_room(0) or ()), *self.claims.pickups, *self.unfilled_seeds])

    def relay_slots(self) -> list[Digest]:
        """What has a relay slot now, filled or not."""
        return [
            digest for digest in chain(self.claims.relays, self.carried) if digest not in self.claims.seeds
        ]

    def can_seed(self, digest: Digest) -> bool:
        return digest in self.held and (digest in self.claims.seeds or digest in self._spares)

    def wants(self, digest: Digest) -> bool:
        if self.fault or not (segment := self.wanted.get(digest)):
            return False
        return not self._passes.is_owed or self.gain(digest, segment.size_bytes) > 0

    def gain(self, digest: Digest, size_bytes: int) -> float:
        """A segment's worth, less that of what it would evict. Infinite in free or claimed room."""
        if size_bytes <= self._free_bytes:
            return math.inf
        worth = self.claims.worth_to_get(digest)
        if worth == math.inf:
            return worth
        return worth - (self._known_room or self._room_for(size_bytes)).price(size_bytes)

    def price_of_room(self, size_bytes: int) -> float:
        """The worth of the dearest copy that would give way."""
        return self._room_for(size_bytes).price(size_bytes)

    def discard(self, digest: Digest) -> None:
        """Delete a spare that nothing claims."""
        if digest in self._spares and not self.claims.segment(digest) and self._delete(digest):
            self._reconsider([digest])

    async def keep(self, payloads: Mapping[Digest, Payload], *, own: Container[Digest] = ()) -> set[Digest]:
        """Store verified segments that are wanted, or that are the owner's `own` and worth their room.

        Returns those that it took.
        """
        claims, outlasting, evicted = self.claims, set(), []
        taken: dict[Digest, Payload] = {}
        # One write at a time, so that the room made for a segment is still there when it lands.
        async with self._writing:
            for digest, payload in payloads.items():
                is_kept = digest in own and self._would_keep(digest, len(payload))
                if not (is_kept or self.wants(digest)):
                    continue
                # Those before it in the batch may have taken the room that it was worth.
                if taken and not is_kept and self.gain(digest, len(payload)) <= 0:
                    continue
                if (victims := self._make_room(len(payload))) is None:
                    break
                evicted += victims
                taken[digest], self._known_room = payload, None
                self._writing_bytes += len(payload)
                if is_kept or digest in claims.pickups:
                    outlasting.add(digest)
            if not taken:
                return set()
            await self._write(taken, outlasting)
        self._reconsider([*taken, *evicted])
        if kept := [digest for digest in taken if digest in self.held]:
            self.can_offer.emit(*kept)
        return set(kept)

    async def _write(self, payloads: Mapping[Digest, Payload], outlasting: Container[Digest]) -> None:
        claims = self.claims
        try:
            await self._storage.write(payloads)
        except DiskFault as fault:
            self._note_fault(fault)
            return
        finally:
            self._writing_bytes, self._known_room = 0, None
        for digest, payload in payloads.items():
            self._gained(digest, len(payload))
        self.changed.emit(payloads)
        for digest in payloads:
            if digest in outlasting and digest not in claims.seeds:
                self._spares[digest] = next(self._serials)
                self.carried |= {digest} & claims.pickups.keys()
            elif digest not in claims.seeds and digest not in claims.relays:
                self._delete(digest)
            self._requeue(digest)

    async def read(self, digest: Digest) -> Payload | None:
        return next(iter(await self.read_batch([digest])), None)

    async def read_batch(self, digests: Iterable[Digest]) -> list[Payload]:
        """As many as are held, from the first on. One that has rotted is dropped, and wanted again."""
        held = list(takewhile(self.held.__contains__, digests))
        for digest in held if self.keeps else ():
            if digest in self._spares:
                self._spares[digest] = next(self._serials)  # Among equals, the longest unused goes first.
                self._known_room = None
                self._requeue(digest)
        payloads = await self._storage.read_batch(held) if held else []
        if len(payloads) < len(held) and (digest := held[len(payloads)]) in self.held:
            self._delete(digest)
            if digest in self.claims.seeds:
                seeds = self.claims.seeds.items()
                self.unfilled_seeds = OrderedDict((key, seed) for key, seed in seeds if key not in self.held)
            self._reconsider([digest])
        return payloads

    async def purge(self, digests: list[Digest]) -> bool:
        """Delete these, and end all relay work on them. Returns whether they are gone."""
        async with self._writing:
            gone = set(digests)
            self.set_pickups(dict.fromkeys(gone & self.claims.pickups.keys()))
            self._reserve(segment for segment in self._relay_wishes if segment.digest not in gone)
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
        claims, wanted, held, has_grown = self.claims, self.wanted, self.held, False
        for digest in digests:
            if digest in held:
                self._requeue(digest)
                if (room := self._known_room) and room.depends_on(digest, claims.worth(digest)):
                    self._known_room = None
        is_priced = claims.pickups or (claims.awaits_worths and (digests or self.unfilled_seeds))
        claimed = len(claims.pickups) + len(self.unfilled_seeds)
        if (
            is_priced
            and (prices := self._room().prices) != self._prices
            and self._passes.may_begin(claimed, REST_PER_CLAIM_S * claimed)
        ):
            self._prices, digests = prices, [*digests, *claims.pickups, *self.unfilled_seeds]
        for digest in digests:
            segment = None if digest in held else claims.segment(digest)
            if segment and self.gain(digest, segment.size_bytes) > 0:
                has_grown |= digest not in wanted
                wanted[digest] = segment
            else:
                wanted.pop(digest, None)
        if has_grown:
            self.wants_more.emit()
        self.reconsidered.emit()

    def _would_keep(self, digest: Digest, size_bytes: int) -> bool:
        """A copy that is worth nothing gives way to a newer one."""
        if not self.keeps or self.fault or digest in self.held:
            return False
        return self.gain(digest, size_bytes) > 0 or not self.price_of_room(size_bytes)

    @property
    def _free_bytes(self) -> int:
        return self.quota_bytes - self.used_bytes - self._writing_bytes

    def _room(self) -> Room:
        if self._known_room is None:
            self._known_room = self._room_for(MAX_SEGMENT_BYTES)
        return self._known_room

    def _room_for(self, size_bytes: int) -> Room:
        return self._known_room or Room.among(self._cheapest_first(), self.held, self._free_bytes, size_bytes)

    def _cheapest_first(self) -> Iterator[tuple[float, Digest]]:
        if self._evictions is None:
            self._evictions = EvictionQueue()
            self._seed_ranks = dict(zip(self.claims.worths, self._serials, strict=False))
            for digest in self.held:
                self._requeue(digest)
        yield from self._evictions

    def _requeue(self, digest: Digest) -> None:
        """Among equals spares go before seeds, and seeds in the order that they got their worths."""
        if self._evictions is not None:
            if digest in self._spares:
                self._evictions.put(digest, self.claims.worth(digest), (0, self._spares[digest]))
            elif digest in self.held and digest in self.claims.seeds and digest in self.claims.worths:
                rank = self._seed_ranks.setdefault(digest, next(self._serials))
                self._evictions.put(digest, self.claims.worth(digest), (1, rank))
            else:
                self._evictions.remove(digest)

    def _forget_room(self) -> None:
        self._known_room = self._evictions = None

    def _make_room(self, size_bytes: int) -> list[Digest] | None:
        """Returns what it evicted. Claims never exceed the quota, so only a disk fault defeats this."""
        if size_bytes <= self._free_bytes:
            return []
        room = self._room_for(size_bytes)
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

    def _delete(self, digest: Digest) -> bool:
        self._known_room = None
        try:
            self._storage.delete(digest)
        except DiskFault as fault:
            if digest not in self.claims.seeds:
                self._spares.setdefault(digest, next(self._serials))
                self._requeue(digest)
            self._note_fault(fault)
            return False
        self.used_bytes -= self.held.pop(digest)
        self._spares.pop(digest, None)
        self._requeue(digest)
        self.carried.discard(digest)
        self.changed.emit([digest])
        return True

    def _note_fault(self, fault: DiskFault) -> None:
        if not self.fault:
            log.warning("%s", fault)
            self.fault = str(fault)
            # Each try costs a download, perhaps a metered one.
            self._faults += 1
            self._clock.call_at(self._clock.now() + backoff_s(self._faults, MINUTE_S, DAY_S / 2), self.resume)
