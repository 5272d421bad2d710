"""What a device wants from its peers, and in which order."""

from collections.abc import Iterator
from itertools import chain
from operator import attrgetter

from agent.limits.owner_limits import OwnerLimits
from agent.requests.subscriber import Subscriber
from agent.storage.retention import Segments
from agent.storage.store import Store
from protocol.manifest import Digest

_MISSING = attrgetter("missing")


class Wants:
    """The segments that the owner's requests and the store are waiting for, as one collection."""

    def __init__(self, subscriber: Subscriber, store: Store, limits: OwnerLimits) -> None:
        self._subscriber = subscriber
        self._store = store
        self._limits = limits

    def __bool__(self) -> bool:
        return bool(self._subscriber.active or self._for_store())

    def __iter__(self) -> Iterator[Digest]:
        """A digest may come twice."""
        return chain(*map(_MISSING, self._subscriber.active), self._for_store())

    def in_order(self) -> Segments:
        """What is being read, then own requests by deadline, and then the store's."""
        segments = {key: one for assembly in self._subscriber.active for key, one in assembly.first.items()}
        for assembly in self._subscriber.active:
            segments |= assembly.missing
        return segments | self._store.claims.in_order(self._for_store())

    def _for_store(self) -> Segments:
        return self._store.wanted if self._limits.helps and not self._store.fault else {}
