"""Putting on record the times in which the coordinator was out of reach."""

from agent.journal_table import JournalTable
from agent.ports import Ports
from agent.uplink.reports import Reports
from machine.clock import Timer
from protocol.messages.report_entries import OFFLINE, STILL_OFFLINE, Gap
from protocol.units import MINUTE_S

SHORTEST_S = MINUTE_S


class OutageLog:
    """Logs an outage once it has lasted a minute, and again as it ends, perhaps after a restart."""

    def __init__(self, ports: Ports, reports: Reports) -> None:
        self._clock = ports.clock
        self._reports = reports
        self._table = JournalTable(ports.journal, "outage", bool)
        self._is_logged = self._table.load().get("logged", False)
        self._since_s: float | None = None
        self._timer: Timer | None = None

    def begin(self) -> None:
        """Unless one is under way."""
        if self._since_s is None:
            self._since_s = since_s = self._clock.now()
            if not self._is_logged:
                self._timer = self._clock.call_at(since_s + SHORTEST_S, lambda: self._log_start(since_s))

    def end(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._is_logged and self._since_s is not None:
            self._log(self._since_s, OFFLINE)
            self._table.erase(["logged"])
        self._is_logged, self._since_s = False, None

    def _log_start(self, since_s: float) -> None:
        self._is_logged = True
        self._table.note({"logged": True})  # First, so that no power cut leaves a start without its end.
        self._log(since_s, STILL_OFFLINE)

    def _log(self, since_s: float, cause: str) -> None:
        self._reports.log(Gap(since_s, max(0.0, self._clock.now() - since_s), cause))
        self._reports.flush()
