"""Which copies give way to the next segment, and what that costs."""

import heapq
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

from protocol.manifest import MAX_SEGMENT_BYTES, Digest


class Room(NamedTuple):
    """The free bytes, and behind them as many of the cheapest copies as the largest segment could need."""

    free_bytes: int
    cheapest: tuple[tuple[float, int, Digest], ...]
    """Each with its worth and size."""

    @classmethod
    def among(
        cls, copies: Iterable[tuple[float, Digest]], sizes_bytes: Mapping[Digest, int], free_bytes: int
    ) -> Self:
        """Among equals the first goes first. Infinite worth never goes."""
        if (lacking_bytes := MAX_SEGMENT_BYTES - free_bytes) <= 0:
            return cls(MAX_SEGMENT_BYTES, ())
        queue = [(worth, at, digest) for at, (worth, digest) in enumerate(copies) if worth < math.inf]
        heapq.heapify(queue)
        cheapest = []
        while queue and lacking_bytes > 0:
            worth, _, digest = heapq.heappop(queue)
            cheapest.append((worth, sizes_bytes[digest], digest))
            lacking_bytes -= sizes_bytes[digest]
        return cls(free_bytes, tuple(cheapest))

    def price(self, size_bytes: int) -> float:
        """The worth of the dearest copy that would go: minus infinity for none, infinity if too few can."""
        if (lacking_bytes := size_bytes - self.free_bytes) <= 0:
            return -math.inf
        for worth, freed_bytes, _ in self.cheapest:
            if (lacking_bytes := lacking_bytes - freed_bytes) <= 0:
                return worth
        return math.inf

    def prices(self) -> object:
        """Equal for two rooms in which every size has the same price."""
        return self.free_bytes, [copy[:2] for copy in self.cheapest]

    def depends_on(self, digest: Digest, worth: float) -> bool:
        """Whether a copy that now has this worth was among the cheapest, or may have joined them."""
        may_join = worth < math.inf and worth <= self.price(MAX_SEGMENT_BYTES)
        return may_join or any(copy[2] == digest for copy in self.cheapest)

    def victims(self, size_bytes: int) -> list[Digest]:
        victims, lacking_bytes = [], size_bytes - self.free_bytes
        for _, freed_bytes, digest in self.cheapest:
            if lacking_bytes > 0:
                victims.append(digest)
                lacking_bytes -= freed_bytes
        return victims
