"""Relay orders on disk. A change to a large order is written as a record of its own."""

from collections import defaultdict
from collections.abc import Collection

from msgspec import Struct, field
from msgspec.structs import replace

from agent.journal_table import JournalTable
from agent.ports import Journal
from protocol.identity import DeviceId
from protocol.manifest import Digest, Segment

_FEW_SEGMENTS = 8


class AcceptedOrder(Struct):
    """All that this device has been asked to carry for one request, as the journal keeps it."""

    subscriber: DeviceId
    deadline_s: float
    patience_s: float
    segments: dict[Digest, Segment]
    feeds: set[DeviceId] = field(default_factory=set)
    worths: dict[Digest, float] | None = None
    """None for a reserved order, which has slots of its own."""


class RelayJournal:
    """Writes an order whole only once its additions outweigh it, so that writing follows what changed."""

    def __init__(self, journal: Journal) -> None:
        self._table = JournalTable(journal, "relaying", AcceptedOrder)
        self._additions: dict[str, list[str]] = {}
        """By order: the keys of the records that follow its own."""
        self._written: dict[str, int] = defaultdict(int)
        """By order: the segments in all of its records."""

    def load(self) -> dict[str, AcceptedOrder]:
        orders: dict[str, AcceptedOrder] = {}
        for record_key, record in self._table.load().items():
            # An order's own key begins with a device's id, and an addition's with a plus.
            key = record_key.partition(" ")[2] if record_key.startswith("+") else record_key
            self._written[key] += len(record.segments)
            if key != record_key:
                self._additions.setdefault(key, []).append(record_key)
            if (order := orders.setdefault(key, record)) is not record:
                order.segments |= record.segments
                order.feeds |= record.feeds
                if record.worths:
                    order.worths = order.worths or {}
                    order.worths |= record.worths
        return orders

    def note(self, key: str, order: AcceptedOrder, changed: Collection[Digest]) -> None:
        self._written[key] += len(changed)
        count = len(order.segments)
        if count <= max(_FEW_SEGMENTS, len(changed)) or self._written[key] > 2 * count:
            self._written[key] = count
            stale = self._additions.pop(key, None)
            self._table.note({**dict.fromkeys(stale), key: order} if stale else {key: order})
            return
        additions, worths = self._additions.setdefault(key, []), order.worths
        additions.append(f"+{self._written[key]} {key}")
        addition = replace(
            order,
            segments={digest: order.segments[digest] for digest in changed},
            worths=worths and {digest: worths[digest] for digest in changed if digest in worths},
        )
        self._table.note({additions[-1]: addition})

    def erase(self, key: str) -> None:
        self._written.pop(key, None)
        self._table.erase([key, *self._additions.pop(key, ())])
