"""The times in which this device could not hear. No contact in them is not the same as nobody there."""

from collections.abc import Callable

from msgspec import Struct

from agent.journal_table import JournalTable
from agent.ports import Journal
from machine.clock import Clock
from protocol.units import MINUTE_S

OUTAGES_KEPT = 100
SAVE_EVERY_S = 10 * MINUTE_S


class ScanOutage(Struct, frozen=True):
    """A stretch of time in which Bluetooth could not hear, and why."""

    start_s: float
    duration_s: float
    cause: str


class _Record(Struct, frozen=True):
    total_s: float
    spells: list[ScanOutage]
    """The latest outages, under the name that journals already hold."""


class ScanOutages:
    """Keeps the total time without Bluetooth, and the latest outages, across restarts."""

    def __init__(
        self,
        clock: Clock,
        journal: Journal,
        on_begin: Callable[[], None],
        on_end: Callable[[ScanOutage], None],
    ) -> None:
        self._clock = clock
        self._on_begin = on_begin
        self._on_end = on_end
        self._table = JournalTable(journal, "blindness", _Record)
        self._record = self._table.load().get("all", _Record(0.0, []))
        self._open: tuple[float, str] | None = None
        self._saved_s = clock.now()

    @property
    def total_s(self) -> float:
        return self._until(self._clock.now()).total_s

    @property
    def latest(self) -> list[ScanOutage]:
        """The latest outages that have ended, oldest first."""
        return self._record.spells

    def begin(self, start_s: float, cause: str) -> None:
        """Begin an outage, or go on with one. A long one is saved as it grows, in case the power is cut."""
        if not self._open:
            self._open = start_s, cause
            self._on_begin()
        if self._clock.now() > self._saved_s + SAVE_EVERY_S:
            self._saved_s = self._clock.now()
            self._table.note({"all": self._until(self._saved_s)})

    def end(self, end_s: float) -> None:
        if self._open:
            self._record, self._open = self._until(end_s), None
            self._table.note({"all": self._record})
            self._on_end(self.latest[-1])

    def add(self, start_s: float, end_s: float, cause: str) -> None:
        """An outage that is known only afterwards. One that is still open covers it."""
        if not self._open:
            self._open = start_s, cause
            self.end(end_s)

    def _until(self, end_s: float) -> _Record:
        if not self._open:
            return self._record
        start_s, cause = self._open
        outage = ScanOutage(start_s, max(0.0, end_s - start_s), cause)
        return _Record(self._record.total_s + outage.duration_s, [*self.latest, outage][-OUTAGES_KEPT:])
