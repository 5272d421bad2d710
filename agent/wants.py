"""What a device wants from its peers, and in which order."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter

from agent.claims import Segments
from agent.store import Store
from agent.subscriber import Subscriber
from protocol.manifest import Digest

_MISSING = attrgetter("missing")


@dataclass(frozen=True)
class Wants:
    subscriber: Subscriber
    store: Store

    def __bool__(self) -> bool:
        return bool(self.subscriber.active or (self.store.wanted and not self.store.fault))

    def __contains__(self, digest: Digest) -> bool:
        return self.store.wants(digest) or self.subscriber.wants(digest)

    def __iter__(self) -> Iterator[Digest]:
        """Some may come twice."""
        stored = () if self.store.fault else self.store.wanted
        return chain(*map(_MISSING, self.subscriber.active), stored)

    def in_order(self) -> Segments:
        """Own requests by deadline, and then the store's."""
        segments: Segments = {}
        for assembly in self.subscriber.active:
            segments |= assembly.missing
        return segments if self.store.fault else segments | self.store.claims.in_order(self.store.wanted)
