"""A number of bytes that may be spent in each day or month."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import NamedTuple

from agent.journal_table import JournalTable
from agent.ports import Payload, Ports, Sink
from protocol.units import DAY_S


class Period(NamedTuple):
    """How time is cut up for a budget. Each stretch has a number, and a later one has a higher number."""

    name: str
    beginning_at: Callable[[float], float]
    """The number of a stretch that begins at this time."""
    end_s: Callable[[float], float]


def _month_at(at_s: float) -> int:
    today = datetime.fromtimestamp(at_s, UTC)
    return 12 * today.year + today.month - 1


def _month_end_s(number: float) -> float:
    year, month = divmod(int(number) + 1, 12)
    return datetime(min(max(year, 1970), 9999), month + 1, 1, tzinfo=UTC).timestamp()


MONTH = Period("month", _month_at, _month_end_s)
"""By the calendar, in UTC."""
DAY = Period("day", lambda at_s: at_s + DAY_S, float)
"""From its first use, and numbered by its end."""


class Budget:
    """What has been spent outlasts a restart. With no size there is no limit, but one may be set later."""

    def __init__(self, ports: Ports, name: str, period: Period, size_bytes: int | None) -> None:
        self.size_bytes = size_bytes
        self._clock = ports.clock
        self._period = period
        self._ahead_s = 0.0
        self._table = JournalTable(ports.journal, name, tuple[int | float, int])
        self._number, self._spent_bytes = self._table.load().get(period.name, (0, 0))

    @property
    def spent_bytes(self) -> int:
        # A Pi may boot with an old date, and must not get a new budget by that.
        if self._clock.now() >= self.renews_s:
            self._number, self._spent_bytes = self._beginning_now(), 0
        return self._spent_bytes

    @property
    def renews_s(self) -> float:
        return self._period.end_s(self._number) - self._ahead_s

    def set_date(self, true_s: float) -> None:
        """Spending that was booked in the future, by a wrong clock, counts as of now."""
        self._ahead_s = true_s - self._clock.now()
        if self._number > self._beginning_now():
            self._number = self._beginning_now()
            self.spend(0)

    def allows(self, size_bytes: int) -> bool:
        return self.size_bytes is None or self.spent_bytes + size_bytes <= self.size_bytes

    def spend(self, size_bytes: int) -> None:
        self._spent_bytes = max(0, self.spent_bytes + size_bytes)
        self._table.note({self._period.name: (self._number, self._spent_bytes)})

    @contextmanager
    def charging(self, size_bytes: int, sink: Sink) -> Iterator[Sink]:
        """Charge the whole at first, so that two downloads cannot spend the same bytes. Refund the rest."""
        unused_bytes = size_bytes

        def counting(chunk: Payload) -> None:
            nonlocal unused_bytes
            unused_bytes -= len(chunk)
            sink(chunk)

        self.spend(size_bytes)
        try:
            yield counting
        finally:
            if unused_bytes:
                self.spend(-unused_bytes)

    def _beginning_now(self) -> float:
        return self._period.beginning_at(self._clock.now() + self._ahead_s)
