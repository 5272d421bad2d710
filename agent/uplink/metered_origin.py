"""The way to the origin, held to the cellular budget and timed."""

from agent.journal_table import JournalTable
from agent.limits.budget import Allowance, Prepaid
from agent.ports import Ports, Sink
from protocol.errors import Unreachable
from protocol.manifest import Segment
from protocol.units import show_size

UNTRIED_BYTES_PER_S = 30_000.0
"""A slow link, until one has been timed."""
KEPT_SHARE = 0.8


class OverBudget(Unreachable):
    pass


class MeteredOrigin:
    def __init__(self, ports: Ports, budget: Allowance) -> None:
        self._origin = ports.origin
        self._clock = ports.clock
        self._budget = budget
        self._table = JournalTable(ports.journal, "origin speed", tuple[float, float])
        self._timings = self._table.load()
        """Recent bytes and their seconds, on the metered link and on the free one."""

    @property
    def metered(self) -> bool:
        return self._origin.metered

    @property
    def bytes_per_s(self) -> float:
        """Of the slower link, since the device may be on either by the time that it matters."""
        speeds = [size_bytes / max(took_s, 1e-6) for size_bytes, took_s in self._timings.values()]
        is_untried = self.metered and "metered" not in self._timings
        return min(speeds + [UNTRIED_BYTES_PER_S] * is_untried, default=UNTRIED_BYTES_PER_S)

    async def pull(self, segment: Segment, offset_bytes: int, sink: Sink) -> None:
        is_metered, began_s, size_bytes = self.metered, self._clock.now(), segment.size_bytes - offset_bytes
        if is_metered and not self._budget.allows(size_bytes):
            budget = show_size(self._budget.monthly_bytes or 0)
            raise OverBudget(f"this month's --cellular-budget of {budget} does not cover the next segment")
        paid = Prepaid(self._budget.spend if is_metered else lambda _: None, size_bytes, sink)
        try:
            with paid:
                await self._origin.pull(segment, offset_bytes, paid)
        finally:
            if paid.received_bytes:
                took_s = self._clock.now() - began_s
                self._time("metered" if is_metered else "free", paid.received_bytes, took_s)

    def _time(self, link: str, size_bytes: int, took_s: float) -> None:
        old_bytes, old_s = self._timings.get(link, (0.0, 0.0))
        self._timings[link] = KEPT_SHARE * old_bytes + size_bytes, KEPT_SHARE * old_s + took_s
        self._table.note({link: self._timings[link]})
