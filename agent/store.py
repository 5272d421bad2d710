"""The device's storage: a seed partition and a relay partition under one hard quota."""

import asyncio
import logging
from collections.abc import Iterable, Mapping

from agent.ports import Payload, Storage
from agent.signals import Signal, backoff_s
from machine.clock import Clock
from protocol.errors import DiskFault
from protocol.manifest import Digest, Segment
from protocol.units import DAY_S, MINUTE_S

log = logging.getLogger(__name__)

Segments = dict[Digest, Segment]


def admit(wishes: Iterable[Segment], room_bytes: int, free: Mapping[Digest, object]) -> tuple[Segments, int]:
    """The wishes that fit, first come first served, and the room left. Those in `free` take no room."""
    admitted: Segments = {}
    for segment in wishes:
        if segment.digest in admitted:
            continue
        cost_bytes = 0 if segment.digest in free else segment.size_bytes
        if cost_bytes <= room_bytes:
            admitted[segment.digest] = segment
            room_bytes -= cost_bytes
    return admitted, room_bytes


class Store:
    """Seeds claim storage first, and what they leave is the relay partition.

    A released relay copy is deleted. A former seed stays as a spare until its room is needed,
    since it may be the only copy from which its successor can fill.
    """

    def __init__(self, storage: Storage, clock: Clock, quota_bytes: int) -> None:
        self.quota_bytes = quota_bytes
        self.held = storage.scan()
        self.used_bytes = sum(self.held.values())
        self.seeds: Segments = {}
        self.relays: Segments = {}
        self.relay_room_bytes = quota_bytes
        self.unfilled_seeds: Segments = {}
        self.unfilled_relays: Segments = {}
        self.fault: str | None = None
        """Why the store is resting. It takes nothing in meanwhile."""
        self.wants_more: Signal[[]] = Signal()
        self.can_offer: Signal[[Digest]] = Signal()
        self._storage = storage
        self._clock = clock
        self._faults = 0
        self._spares = dict.fromkeys(self.held)
        self._relay_wishes: list[Segment] = []
        self._writing = asyncio.Lock()

    def partition(self, seeds: Iterable[Segment]) -> None:
        """Set the seed partition, most important first."""
        before, unfilled_before = self.seeds, self.unfilled_seeds
        self.seeds, self.relay_room_bytes = admit(seeds, self.quota_bytes, {})
        self.unfilled_seeds = self._unfilled(self.seeds)
        for digest in before:
            if digest in self.held and digest not in self.seeds:
                self._spares[digest] = None
        for digest in self.seeds:
            self._spares.pop(digest, None)
        self.reserve(self._relay_wishes)
        for digest in self.seeds:
            if digest in self.held and digest not in before:
                self.can_offer.emit(digest)
        if not self.unfilled_seeds.keys() <= unfilled_before.keys():
            self.wants_more.emit()

    def reserve(self, relays: Iterable[Segment]) -> None:
        """Set the relay partition, most urgent first. What is already carried keeps its slot."""
        before, unfilled_before = self.relays, self.unfilled_relays
        self._relay_wishes = list(relays)
        carried_first = sorted(self._relay_wishes, key=lambda segment: segment.digest not in self.held)
        self.relays, _ = admit(carried_first, self.relay_room_bytes, self.seeds)
        self.unfilled_relays = self._unfilled(self.relays)
        for digest in before:
            if digest in self.held and digest not in self.relays and not self.can_seed(digest):
                self._delete(digest)
        if not self.unfilled_relays.keys() <= unfilled_before.keys():
            self.wants_more.emit()

    def settle(self) -> None:
        """After a restart, once both partitions are set: what neither claims is spare, if it still fits."""
        for digest in self.relays:
            self._spares.pop(digest, None)
        self._make_room(0)

    def can_seed(self, digest: Digest) -> bool:
        return digest in self.held and (digest in self.seeds or digest in self._spares)

    def wants(self, digest: Digest) -> bool:
        return not self.fault and (digest in self.unfilled_seeds or digest in self.unfilled_relays)

    async def keep(self, digest: Digest, payload: Payload) -> bool:
        """Store a verified segment, if a slot is waiting for it."""
        # One write at a time, so that the room made for a segment is still there when it lands.
        async with self._writing:
            if not self.wants(digest) or not self._make_room(len(payload)):
                return False
            try:
                await self._storage.write(digest, payload)
            except DiskFault as fault:
                self._rest(fault)
                return False
            self._faults = 0
            self.held[digest] = len(payload)
            self.used_bytes += len(payload)
            assert self.used_bytes <= self.quota_bytes
        self.unfilled_seeds.pop(digest, None)
        self.unfilled_relays.pop(digest, None)
        if digest not in self.seeds and digest not in self.relays:
            self._delete(digest)
            return False
        self.can_offer.emit(digest)
        return True

    async def read(self, digest: Digest) -> Payload | None:
        """A held segment. One that has rotted is dropped, and wanted again."""
        if digest not in self.held:
            return None
        payload = await self._storage.read(digest)
        if payload is None and digest in self.held:
            self._delete(digest)
            self.unfilled_seeds = self._unfilled(self.seeds)
            self.unfilled_relays = self._unfilled(self.relays)
            self.wants_more.emit()
        return payload

    def resume(self) -> None:
        if self.fault:
            self.fault = None
            self.wants_more.emit()

    def _make_room(self, size_bytes: int) -> bool:
        """Evict spares, oldest first. Claims never exceed the quota, so only a disk fault defeats this."""
        while self.used_bytes + size_bytes > self.quota_bytes:
            spare = next((digest for digest in self._spares if digest not in self.relays), None)
            if spare is None or not self._delete(spare):
                self._rest(DiskFault("cannot free room in the store; check the state folder's permissions"))
                return False
        return True

    def _unfilled(self, claims: Segments) -> Segments:
        return {digest: segment for digest, segment in claims.items() if digest not in self.held}

    def _delete(self, digest: Digest) -> bool:
        try:
            self._storage.delete(digest)
        except DiskFault as fault:
            self._spares[digest] = None
            self._rest(fault)
            return False
        self.used_bytes -= self.held.pop(digest)
        self._spares.pop(digest, None)
        return True

    def _rest(self, fault: DiskFault) -> None:
        if not self.fault:
            log.warning("%s", fault)
            self.fault = str(fault)
            # Each try costs a download, perhaps a metered one.
            self._faults += 1
            self._clock.call_at(self._clock.now() + backoff_s(self._faults, MINUTE_S, DAY_S / 2), self.resume)
