"""Downloads from the origin, held to the owner's budgets and to the origin's pauses, and timed."""

from contextlib import ExitStack

from agent.journal_table import JournalTable
from agent.limits.owner_limits import OwnerLimits
from agent.ports import Payload, Ports, Sink
from protocol.accounting import UplinkBytes
from protocol.batch import Load
from protocol.errors import Busy, Unreachable
from protocol.units import show_size

UNTRIED_BYTES_PER_S = 30_000.0
"""A slow link, until one has been timed."""
KEPT_SHARE = 0.8


class OverBudget(Unreachable):
    """The month's cellular budget does not cover a download."""


class MeteredOrigin:
    """The origin port, with each metered download charged to the budgets and its speed remembered."""

    def __init__(self, ports: Ports, limits: OwnerLimits, carried: UplinkBytes) -> None:
        self._carried = carried
        self._origin = ports.origin
        self._clock = ports.clock
        self._limits = limits
        self._table = JournalTable(ports.journal, "origin speed", tuple[float, float])
        self._timings = self._table.load()
        """Recent bytes and their seconds, on the metered link and on the free one."""
        self._pauses: dict[str | None, tuple[str, float]] = {}
        """By URL: why its origin is left alone, and until when."""

    @property
    def bytes_per_s(self) -> float:
        """Of the slower link, since the device may be on either by the time that it matters."""
        speeds = [size_bytes / max(took_s, 1e-6) for size_bytes, took_s in self._timings.values()]
        is_untried = self._origin.metered and "metered" not in self._timings
        return min(speeds + [UNTRIED_BYTES_PER_S] * is_untried, default=UNTRIED_BYTES_PER_S)

    async def pull(self, load: Load, offset_bytes: int, sink: Sink, *, is_fill: bool = False) -> None:
        if (pause := self._pauses.get(load.url)) and pause[1] > self._clock.now():
            raise Busy(pause[0], pause[1] - self._clock.now())
        is_metered, size_bytes = self._origin.metered, load.size_bytes - offset_bytes
        cellular, fill = self._limits.cellular, self._limits.fill
        if is_metered and is_fill and not fill.allows(size_bytes):
            raise Unreachable("today's fill budget is spent")
        if is_metered and not cellular.allows(size_bytes):
            budget = show_size(cellular.size_bytes or 0)
            raise OverBudget(f"this month's --cellular-budget of {budget} does not cover the next segment")
        began_s, received_bytes = self._clock.now(), 0

        def counting(chunk: Payload) -> None:
            nonlocal received_bytes
            received_bytes += len(chunk)
            self._carried.add_origin(len(chunk), is_metered=self._origin.metered)
            sink(chunk)

        try:
            with ExitStack() as stack:
                paid: Sink = counting
                for payer in ([fill, cellular] if is_fill else [cellular]) if is_metered else ():
                    paid = stack.enter_context(payer.charging(size_bytes, paid))
                await self._origin.pull(load, offset_bytes, paid)
        except Busy as error:
            until_s = self._clock.now() + error.wait_s
            self._pauses[load.url] = str(error), until_s
            self._clock.call_at(until_s, lambda: self._pauses.pop(load.url, None))
            raise
        finally:
            if received_bytes:
                self._time("metered" if is_metered else "free", received_bytes, self._clock.now() - began_s)

    def _time(self, link: str, size_bytes: int, took_s: float) -> None:
        old_bytes, old_s = self._timings.get(link, (0.0, 0.0))
        self._timings[link] = KEPT_SHARE * old_bytes + size_bytes, KEPT_SHARE * old_s + took_s
        self._table.note({link: self._timings[link]})
