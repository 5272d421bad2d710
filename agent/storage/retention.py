"""What each copy is worth to the store, and which is evicted first."""

import math
from bisect import bisect_left, insort
from collections.abc import Collection, Container, Iterable, Iterator, Mapping
from itertools import chain
from operator import itemgetter
from typing import NamedTuple, Self

from msgspec import Struct

from agent.passes import FEW
from protocol.manifest import MAX_SEGMENT_BYTES, Digest, Segment
from protocol.messages.report_entries import StoreRole

Segments = dict[Digest, Segment]


class Pickup(Struct, frozen=True, gc=False):
    """A segment that a relay order wants picked up, if it is worth more than what it would evict."""

    worth: float
    segment: Segment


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


class Claims:
    """The reasons to hold each segment: a pin, the plan or a relay order. They give it its worth."""

    def __init__(self) -> None:
        self.pins: Segments = {}
        self.seeds: Segments = {}
        """The pins, and then the plan's."""
        self.relays: Segments = {}
        """Reserved for one subscriber, most urgent first."""
        self.pickups: dict[Digest, Pickup] = {}
        self.worths: dict[Digest, float] = {}
        self.awaits_worths = False
        self._prunes_past = 0

    def __iter__(self) -> Iterator[Digest]:
        return chain(self.relays, self.pickups, self.seeds)

    def segment(self, digest: Digest) -> Segment | None:
        pickup = self.pickups.get(digest)
        return self.seeds.get(digest) or self.relays.get(digest) or (pickup.segment if pickup else None)

    def worth(self, digest: Digest) -> float:
        """Infinite for what is never evicted: pins, reserved relay copies, and seeds with no stated worth."""
        if digest in self.pins or digest in self.relays:
            return math.inf
        lasting = self.worths.get(digest, math.inf if digest in self.seeds else 0.0)
        return pickup.worth if (pickup := self.pickups.get(digest)) and pickup.worth > lasting else lasting

    def worth_to_get(self, digest: Digest) -> float:
        """A seed whose worth is still to come may evict only what is worth nothing."""
        is_planned = digest in self.seeds and digest not in self.pins and digest not in self.relays
        if is_planned and self.awaits_worths and digest not in self.worths:
            return pickup.worth if (pickup := self.pickups.get(digest)) else math.ulp(0.0)
        return self.worth(digest)

    def is_relayed(self, digest: Digest) -> bool:
        return digest in self.relays or (digest in self.pickups and digest not in self.seeds)

    def role(self, digest: Digest) -> StoreRole:
        if digest in self.seeds:
            return "pin" if digest in self.pins else "seed"
        return "relay" if self.is_relayed(digest) else "spare"

    def in_order(self, wanted: Segments) -> Segments:
        """Reserved relay work by deadline, then pickups by worth, then pins, then seed fill."""
        priced = sorted((key for key in self.pickups if key in wanted), key=self.worth, reverse=True)
        return {key: wanted[key] for key in chain(self.relays, priced) if key in wanted} | wanted

    def prune_worths(self, held: Collection[Digest], awaited: Container[Digest]) -> bool:
        """Once there are enough to be worth a pass, drop those of segments that will not come."""
        if len(old := self.worths) > max(2 * (len(held) + len(self.seeds)) + 8, self._prunes_past):
            coming = filter(awaited.__contains__, old)
            self.worths = {key: old[key] for key in chain(held, self.seeds, coming) if key in old}
            self._prunes_past = 2 * len(self.worths) * (len(self.worths) > FEW)
        return self.worths is not old


class EvictionQueue:
    """The copies that may give way, by worth and then by rank. Infinite worth never does."""

    def __init__(self) -> None:
        self._entries: dict[Digest, tuple[float, tuple[int, int], Digest]] = {}
        self._sorted: list[tuple[float, tuple[int, int], Digest]] = []

    def __iter__(self) -> Iterator[tuple[float, Digest]]:
        return ((worth, digest) for worth, _, digest in self._sorted)

    def put(self, digest: Digest, worth: float, rank: tuple[int, int]) -> None:
        if self._entries.get(digest) != (entry := (worth, rank, digest)):
            self.remove(digest)
            if worth < math.inf:
                self._entries[digest] = entry
                insort(self._sorted, entry)

    def remove(self, digest: Digest) -> None:
        if entry := self._entries.pop(digest, None):
            del self._sorted[bisect_left(self._sorted, entry)]


class Room(NamedTuple):
    """The free bytes, and behind them as many of the cheapest copies as the largest segment could need."""

    free_bytes: int
    cheapest: tuple[tuple[float, int, Digest], ...]
    """Each with its worth and size."""
    prices: object
    """Equal for two rooms in which every size has the same price."""

    @classmethod
    def among(
        cls,
        cheapest_first: Iterable[tuple[float, Digest]],
        sizes_bytes: Mapping[Digest, int],
        free_bytes: int,
        largest_bytes: int,
    ) -> Self:
        if (needed_bytes := largest_bytes - free_bytes) <= 0:
            return cls(largest_bytes, (), [largest_bytes])
        cheapest, prices = [], [float(free_bytes)]
        for worth, digest in cheapest_first:
            cheapest.append((worth, sizes_bytes[digest], digest))
            prices += worth, sizes_bytes[digest]
            if (needed_bytes := needed_bytes - sizes_bytes[digest]) <= 0:
                break
        return cls(free_bytes, tuple(cheapest), prices)

    def price(self, size_bytes: int) -> float:
        """The worth of the dearest copy that would go: minus infinity for none, infinity if too few can."""
        if (needed_bytes := size_bytes - self.free_bytes) <= 0:
            return -math.inf
        for worth, freed_bytes, _ in self.cheapest:
            if (needed_bytes := needed_bytes - freed_bytes) <= 0:
                return worth
        return math.inf

    def depends_on(self, digest: Digest, worth: float) -> bool:
        """Whether a copy that now has this worth was among the cheapest, or may have joined them."""
        may_join = worth < math.inf and worth <= self.price(MAX_SEGMENT_BYTES)
        return may_join or digest in map(itemgetter(2), self.cheapest)

    def victims(self, size_bytes: int) -> list[Digest]:
        """The cheapest, less the small ones whose room a larger one makes too, or they would come and go."""
        enough, needed_bytes = [], size_bytes - self.free_bytes
        for _, freed_bytes, digest in self.cheapest:
            if needed_bytes > 0:
                enough.append((freed_bytes, digest))
                needed_bytes -= freed_bytes
        victims = []
        for freed_bytes, digest in reversed(enough):
            if needed_bytes + freed_bytes <= 0:
                needed_bytes += freed_bytes
            else:
                victims.append(digest)
        return victims[::-1]
