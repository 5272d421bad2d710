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
    start_s: float
    duration_s: float
    cause: str


class _Record(Struct, frozen=True):
    total_s: float
    spells: list[ScanOutage]


class ScanOutages:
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
    def spells(self) -> list[ScanOutage]:
        """The latest that have ended, oldest first."""
        return self._record.spells

    def begin(self, start_s: float, cause: str) -> None:
        """Or go on. A long spell is saved as it grows, since a power cut may be what ends it."""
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
            self._on_end(self.spells[-1])

    def add(self, start_s: float, end_s: float, cause: str) -> None:
        """A spell that is known only afterwards. One that is still open covers it."""
        if not self._open:
            self._open = start_s, cause
            self.end(end_s)

    def _until(self, end_s: float) -> _Record:
        if not self._open:
            return self._record
        start_s, cause = self._open
        outage = ScanOutage(start_s, max(0.0, end_s - start_s), cause)
        return _Record(self._record.total_s + outage.duration_s, [*self.spells, outage][-OUTAGES_KEPT:])
