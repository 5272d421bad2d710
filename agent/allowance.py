"""Bytes for one calendar month, in UTC."""

from datetime import UTC, datetime

from agent.ports import Ports
from agent.table import Table


class Allowance:
    def __init__(self, ports: Ports, name: str, monthly_bytes: int | None) -> None:
        self.monthly_bytes = monthly_bytes
        self._clock = ports.clock
        self._ahead_s = 0.0
        self._table = Table(ports.journal, name, tuple[int, int])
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
