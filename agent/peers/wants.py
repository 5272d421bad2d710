"""What a device wants from its peers, and in which order."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter

from agent.limits.owner_limits import OwnerLimits
from agent.requests.subscriber import Subscriber
from agent.storage.retention import Segments
from agent.storage.store import Store
from protocol.manifest import Digest

_MISSING = attrgetter("missing")


@dataclass(frozen=True)
class Wants:
    subscriber: Subscriber
    store: Store
    limits: OwnerLimits

    def __bool__(self) -> bool:
        return bool(self.subscriber.active or self._for_store())

    def __contains__(self, digest: Digest) -> bool:
        return self.store.wants(digest) or self.subscriber.wants(digest)

    def __iter__(self) -> Iterator[Digest]:
        """Some may come twice."""
        return chain(*map(_MISSING, self.subscriber.active), self._for_store())

    def in_order(self) -> Segments:
        """What is being read, then own requests by deadline, and then the store's."""
        segments = {key: one for assembly in self.subscriber.active for key, one in assembly.first.items()}
        for assembly in self.subscriber.active:
            segments |= assembly.missing
        return segments | self.store.claims.in_order(self._for_store())

    def _for_store(self) -> Segments:
        return self.store.wanted if self.limits.helps and not self.store.fault else {}
