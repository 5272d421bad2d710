"""What a device wants from its peers, and in which order."""

from collections import deque
from collections.abc import Iterator
from itertools import chain, islice

from agent.limits.owner_limits import OwnerLimits
from agent.passes import FEW
from agent.requests.subscriber import Subscriber
from agent.storage.retention import Segments
from agent.storage.store import Store
from protocol.manifest import Digest, Segment


class Wants:
    """The segments that the owner's requests and the store are waiting for, as one collection."""

    def __init__(self, subscriber: Subscriber, store: Store, limits: OwnerLimits) -> None:
        self._subscriber = subscriber
        self._store = store
        self._limits = limits
        self._store_order: deque[Digest] = deque()
        """As of the last `in_order`."""

    def __len__(self) -> int:
        return len(self._subscriber.active.lacked) + len(self._for_store())

    def __contains__(self, digest: object) -> bool:
        return isinstance(digest, bytes) and (self._subscriber.wants(digest) or digest in self._for_store())

    def __iter__(self) -> Iterator[Digest]:
        """A digest may come twice."""
        return chain(self._subscriber.active.lacked, self._for_store())

    def if_few(self) -> list[Digest] | None:
        """All of them, unless there are many."""
        own, for_store = self._subscriber.active.lacked, self._for_store()
        return [*own, *for_store] if len(own) + len(for_store) <= FEW else None

    def in_order(self) -> Segments:
        """What is being read, then own requests by deadline, and then the store's."""
        for_store = self._store.claims.in_order(self._for_store())
        self._store_order = deque(for_store if len(for_store) > FEW else ())
        return dict(self._own()) | for_store

    def foremost(self) -> Segments:
        """The first few of `in_order`, at a cost that does not grow with the rest."""
        wanted, order = self._for_store(), self._store_order
        while order and order[0] not in wanted:
            order.popleft()
        ordered = ((key, wanted[key]) for key in islice(order, FEW) if key in wanted)
        return dict(islice(chain(self._own(), ordered, wanted.items()), FEW))

    def _own(self) -> Iterator[tuple[Digest, Segment]]:
        active = self._subscriber.active
        read = (one.first.items() for one in active.in_order(active.streams))
        return chain.from_iterable(chain(read, (one.missing.items() for one in active)))

    def _for_store(self) -> Segments:
        return self._store.wanted if self._limits.helps and not self._store.fault else {}
