"""How much seed fill may cross a metered uplink in a day."""

from agent.ports import Ports
from agent.table import Table
from protocol.units import DAY_S


class FillBudget:
    def __init__(self, ports: Ports, daily_bytes: int) -> None:
        self.daily_bytes = daily_bytes
        self._clock = ports.clock
        self._table = Table(ports.journal, "fill budget", tuple[float, int])
        renews_s, self._spent_bytes = self._table.load().get("day", (0.0, 0))
        self.renews_s = min(renews_s, self._clock.now() + DAY_S)

    def allows(self, size_bytes: int) -> bool:
        if self._clock.now() >= self.renews_s:
            self.renews_s, self._spent_bytes = self._clock.now() + DAY_S, 0
        return self._spent_bytes + size_bytes <= self.daily_bytes

    def spend(self, size_bytes: int) -> None:
        self._spent_bytes += size_bytes
        self._table.note({"day": (self.renews_s, self._spent_bytes)})
