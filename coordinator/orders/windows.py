"""Windows: a relay is told of a large request a part at a time, as far as it shows that it can carry it."""

import heapq
import math
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

from protocol.identity import DeviceId

if TYPE_CHECKING:
    from coordinator.orders.open_requests import Need

WINDOW_BYTES = 32_000_000
"""The least that a relay is asked to carry before it has picked anything up."""
MOST_FIRST_BYTES = 8 * WINDOW_BYTES
BYTES_PER_CONTACT_S = 1_000_000
"""Of a first window, for each second lately spent in contacts. An order costs little beside a missed one."""
LEAST_BYTES = WINDOW_BYTES // 256
"""What a small segment counts as, since its order is as long as any other."""
GROWTH = 4
"""Each pick-up earns orders for so many more, so a window grows for as long as a contact lasts."""
REFILLS = 2
"""How often in a row a window that has emptied with nothing picked up is filled again."""
RUN_S = 10.0
"""Pick-ups that follow each other within this time, for at least this long, show the link's speed."""
_ALIKE = 0.05
_AHEAD = 1e6
_GOLDEN = 0.618034
"""Its multiples stay far apart, however many there are."""


class Left(NamedTuple):
    """The time that a request has left."""

    deadline_s: float
    contact_s: float
    """The most of it that the subscriber can be expected to spend in contacts."""


def weight_bytes(need: "Need") -> int:
    return max(need.segment.size_bytes, LEAST_BYTES)


class Window:
    """One relay's part of one request: what it has been ordered to pick up, and what waits its turn."""

    def __init__(self, rank: int, segments: int, contact_s: float) -> None:
        """Each rank begins at another place among the request's segments.

        `contact_s` is the time lately spent in contacts by the relay or the subscriber, whichever is less.
        """
        self._deferred: dict[Need, float] = {}
        """Each with the worth by which it is queued."""
        self.refills = REFILLS
        self._start = int((rank + 1) * _GOLDEN % 1 * segments)
        self._queue: list[tuple[float, bool, int, Need]] = []
        self._onward: set[Need] = set()
        """Those that are deferred, and wait on another relay for this one to take them further."""
        self._has_swapped = False
        self._awaited: dict[Need, None] = {}
        self._awaited_bytes = 0
        self._is_full = False
        self._ordered: set[Need] = set()
        self._ordered_bytes = 0
        self._credit_bytes = int(min(max(BYTES_PER_CONTACT_S * contact_s, WINDOW_BYTES), MOST_FIRST_BYTES))
        self._run_began_s = self._picked_up_s = -math.inf
        self._run_bytes = 0
        self._best_bytes_per_s = 0.0

    @property
    def is_due(self) -> bool:
        """Whether it has earned enough new orders to be worth a message, on which it asks its peers anew."""
        least_bytes = max(WINDOW_BYTES, self._awaited_bytes) // 2
        return bool(self._deferred) and not self._is_full and self._credit_bytes >= least_bytes

    def defer(self, need: "Need", worth: float, *, is_onward: bool = False) -> None:
        (self._onward.add if is_onward else self._onward.discard)(need)
        worth += _AHEAD * is_onward
        if need in self._deferred and abs(worth - self._deferred[need]) <= _ALIKE * worth:
            return
        self._deferred[need] = worth
        heapq.heappush(self._queue, self._entry(need, worth))
        if len(self._queue) > 2 * len(self._deferred):
            self._queue = sorted(self._entry(*pair) for pair in self._deferred.items())

    def swap(self, relay: DeviceId, now_s: float) -> list["Need"]:
        """The orders that give way to onward ones, or two relays in a chain would never share a segment."""
        if not self._onward or now_s - self._picked_up_s <= RUN_S:
            return []
        unmoved = (need for need in self._awaited if not need.in_slot and relay in need.worths)
        for need in (swapped := list(islice(unmoved, len(self._onward)))):
            self._credit_bytes += weight_bytes(need)
            self.defer(need, need.worths[relay])
        self._has_swapped = bool(swapped)
        return swapped

    def surplus(self, relay: DeviceId, left: Left) -> list["Need"]:
        """The last orders, as far as they could no longer arrive. They wait their turn again."""
        needs, over_bytes = [], -self._movable_bytes(left)
        for need in reversed(self._awaited):
            # Within a segment, the order stands, or it would be given and taken back by turns.
            if (over_bytes := over_bytes - need.segment.size_bytes) < 0:
                break
            if relay not in need.in_slot and relay in need.worths:
                needs.append(need)
                self._credit_bytes += weight_bytes(need)
                self.defer(need, need.worths[relay])
        return needs

    def next_needs(self, relay: DeviceId, store_bytes: int, left: Left) -> Iterator["Need"]:
        """The best that it has earned, could store, and could hand over in time. The caller notes them."""
        self._is_full = False
        if self._deferred and self.refills and not self._awaited and not self.is_due:
            self.refills, self._credit_bytes = self.refills - 1, WINDOW_BYTES // 2
        credit_bytes = self._credit_bytes if self.is_due or self._has_swapped else 0
        room_bytes = min(store_bytes - self._ordered_bytes, self._movable_bytes(left))
        self._has_swapped = False
        while self._queue and credit_bytes > 0:
            negated, _, _, need = self._queue[0]
            if self._deferred.get(need) == -negated:
                if relay in need.worths and relay not in need.orders and relay not in need.evicted_by:
                    if (room_bytes := room_bytes - need.segment.size_bytes) < 0:
                        self._is_full = True
                        return
                    credit_bytes -= weight_bytes(need)
                    yield need
                del self._deferred[need]
                self._onward.discard(need)
            heapq.heappop(self._queue)

    def ordered(self, need: "Need") -> None:
        self._awaited[need] = None
        self._awaited_bytes += weight_bytes(need)
        self._ordered.add(need)
        self._ordered_bytes += need.segment.size_bytes
        self._credit_bytes -= weight_bytes(need)

    def picked_up(self, need: "Need", now_s: float) -> None:
        if self._stop_awaiting(need):
            self._credit_bytes += GROWTH * weight_bytes(need)
            self.refills = REFILLS
            self._time_run(weight_bytes(need), now_s)

    def released(self, need: "Need") -> None:
        """It earns nothing, or a relay that carries nothing would be told of every segment in turn."""
        if need in self._ordered:
            self._ordered.remove(need)
            self._stop_awaiting(need)
            self._ordered_bytes -= need.segment.size_bytes

    def _movable_bytes(self, left: Left) -> float:
        """What more could arrive, at its best speed so far. Negative if too much is ordered already."""
        if not (bytes_per_s := self._best_bytes_per_s):
            return math.inf
        # A new segment has to be moved twice, after all that is ordered already.
        in_time_bytes = (bytes_per_s * left.deadline_s - self._awaited_bytes - self._ordered_bytes) / 2
        return min(in_time_bytes, max(bytes_per_s * left.contact_s, WINDOW_BYTES) - self._ordered_bytes)

    def _time_run(self, size_bytes: int, now_s: float) -> None:
        if now_s - self._picked_up_s > RUN_S:
            self._run_began_s, self._run_bytes = now_s, 0
        self._picked_up_s, self._run_bytes = now_s, self._run_bytes + size_bytes
        if (run_s := now_s - self._run_began_s) >= RUN_S:
            self._best_bytes_per_s = max(self._best_bytes_per_s, self._run_bytes / run_s)

    def _stop_awaiting(self, need: "Need") -> bool:
        if was_awaited := need in self._awaited:
            del self._awaited[need]
            self._awaited_bytes -= weight_bytes(need)
        return was_awaited

    def _entry(self, need: "Need", worth: float) -> "tuple[float, bool, int, Need]":
        return -worth, need.place < self._start, need.place, need
