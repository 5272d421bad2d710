"""Paying for a download out of a budget."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Self

from agent.journal_table import JournalTable
from agent.ports import Payload, Ports, Sink
from protocol.errors import Unreachable
from protocol.manifest import Segment
from protocol.units import DAY_S


class Prepaid:
    """A sink. The whole is charged first, so that two hosts cannot spend the same bytes.

    What has not come by the end of the context is refunded.
    """

    def __init__(self, spend: Callable[[int], None], size_bytes: int, sink: Sink) -> None:
        self.received_bytes = 0
        self._spend = spend
        self._size_bytes = size_bytes
        self._sink = sink

    def __enter__(self) -> Self:
        self._spend(self._size_bytes)
        return self

    def __call__(self, chunk: Payload) -> None:
        self.received_bytes += len(chunk)
        self._sink(chunk)

    def __exit__(self, *_: object) -> None:
        self._spend(self.received_bytes - self._size_bytes)


class Allowance:
    def __init__(self, ports: Ports, name: str, monthly_bytes: int | None) -> None:
        self.monthly_bytes = monthly_bytes
        self._clock = ports.clock
        self._ahead_s = 0.0
        self._table = JournalTable(ports.journal, name, tuple[int, int])
        self._month, self._spent_bytes = self._table.load().get("month", (0, 0))

    @property
    def spent_bytes(self) -> int:
        # A Pi may boot with an old date, and must not get a new allowance by that.
        if (month := self._this_month()) > self._month:
            self._month, self._spent_bytes = month, 0
        return self._spent_bytes

    @property
    def renews_s(self) -> float:
        year, month = divmod(self._this_month() + 1, 12)
        return datetime(year, month + 1, 1, tzinfo=UTC).timestamp() - self._ahead_s

    def set_date(self, true_s: float) -> None:
        self._ahead_s = true_s - self._clock.now()
        if self.monthly_bytes is not None:
            self._month = min(self._month, self._this_month())
            self.spend(0)

    def allows(self, size_bytes: int) -> bool:
        return self.monthly_bytes is None or self.spent_bytes + size_bytes <= self.monthly_bytes

    def spend(self, size_bytes: int) -> None:
        if self.monthly_bytes is not None:
            self._spent_bytes = max(0, self.spent_bytes + size_bytes)
            self._table.note({"month": (self._month, self._spent_bytes)})

    def _this_month(self) -> int:
        today = datetime.fromtimestamp(self._clock.now() + self._ahead_s, UTC)
        return 12 * today.year + today.month - 1


class FillBudget:
    def __init__(self, ports: Ports, daily_bytes: int) -> None:
        self.daily_bytes = daily_bytes
        self._clock = ports.clock
        self._origin = ports.origin
        self._table = JournalTable(ports.journal, "fill budget", tuple[float, int])
        renews_s, self._spent_bytes = self._table.load().get("day", (0.0, 0))
        self.renews_s = min(renews_s, self._clock.now() + DAY_S)

    def allows(self, size_bytes: int) -> bool:
        if self._clock.now() >= self.renews_s:
            self.renews_s, self._spent_bytes = self._clock.now() + DAY_S, 0
        return self._spent_bytes + size_bytes <= self.daily_bytes

    async def pull(self, segment: Segment, offset_bytes: int, sink: Sink) -> None:
        size_bytes = segment.size_bytes - offset_bytes
        if not self.allows(size_bytes):
            raise Unreachable("today's fill budget is spent")
        with Prepaid(self._spend, size_bytes, sink) as paid:
            await self._origin.pull(segment, offset_bytes, paid)

    def _spend(self, size_bytes: int) -> None:
        self._spent_bytes = max(0, self._spent_bytes + size_bytes)
        self._table.note({"day": (self.renews_s, self._spent_bytes)})
