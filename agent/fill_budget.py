"""How much seed fill may cross a metered uplink in a day."""

from agent.ports import Ports, Sink
from agent.prepaid import Prepaid
from agent.table import Table
from protocol.errors import Unreachable
from protocol.manifest import Segment
from protocol.units import DAY_S


class FillBudget:
    def __init__(self, ports: Ports, daily_bytes: int) -> None:
        self.daily_bytes = daily_bytes
        self._clock = ports.clock
        self._origin = ports.origin
        self._table = Table(ports.journal, "fill budget", tuple[float, int])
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
