"""What a device wants from its peers, and in which order."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter

from agent.store import Segments, Store
from agent.subscriber import Subscriber
from protocol.manifest import Digest

_MISSING = attrgetter("missing")


@dataclass(frozen=True)
class Wants:
    subscriber: Subscriber
    store: Store

    def __bool__(self) -> bool:
        store = self.store
        return bool(
            self.subscriber.active or ((store.unfilled_relays or store.unfilled_seeds) and not store.fault)
        )

    def __contains__(self, digest: Digest) -> bool:
        return self.store.wants(digest) or self.subscriber.wants(digest)

    def __iter__(self) -> Iterator[Digest]:
        """Some may come twice."""
        store = self.store
        stored = () if store.fault else (store.unfilled_relays, store.unfilled_seeds)
        return chain(*map(_MISSING, self.subscriber.active), *stored)

    def in_order(self) -> Segments:
        """Own requests, then relay work, each by deadline; then pins, then seed fill."""
        segments: Segments = {}
        for assembly in self.subscriber.active:
            segments |= assembly.missing
        if not self.store.fault:
            segments |= self.store.unfilled_relays
            segments |= self.store.unfilled_seeds
        return segments
