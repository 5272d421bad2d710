"""What a device wants from its peers, and in which order."""

from collections.abc import Iterator
from dataclasses import dataclass

from agent.store import Segments, Store
from agent.subscriber import Subscriber
from protocol.manifest import Digest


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
        for assembly in self.subscriber.active:
            yield from assembly.missing
        if not self.store.fault:
            yield from self.store.unfilled_relays
            yield from self.store.unfilled_seeds

    def in_order(self) -> Segments:
        """Own requests, then relay work, each by deadline; then pins, then seed fill."""
        segments: Segments = {}
        for assembly in self.subscriber.active:
            segments |= assembly.missing
        if not self.store.fault:
            segments |= self.store.unfilled_relays
            segments |= self.store.unfilled_seeds
        return segments
