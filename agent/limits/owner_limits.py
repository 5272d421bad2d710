"""The owner's limits: when the device pauses, and how much it may send and spend."""

import math

from agent.journal_table import JournalTable
from agent.limits.budget import DAY, MONTH, Budget
from agent.limits.news_allowance import NewsAllowance
from agent.ports import Ports
from agent.settings import AgentSettings
from agent.uplink.reports import Reports
from machine.clock import Timer
from machine.signal import Signal
from protocol.manifest import MAX_SEGMENT_BYTES
from protocol.messages.report_entries import LOW_BATTERY, PAUSED, Gap


class OwnerLimits:
    """Decides whether the device meets and helps peers now, from its pause, battery and budgets."""

    def __init__(self, ports: Ports, settings: AgentSettings, reports: Reports) -> None:
        self.changed: Signal[[]] = Signal()
        self.uploaded: Signal[[int]] = Signal()
        self.uploads = Budget(ports, "uploads", MONTH, settings.upload_cap_bytes)
        self.cellular = Budget(ports, "cellular", MONTH, settings.cellular_budget_bytes)
        self.fill = Budget(ports, "fill budget", DAY, settings.fill_budget_bytes)
        self.fill.set_date(ports.clock.now())  # Any day will do, so the device's own clock is true enough.
        self.news = NewsAllowance(ports, "news allowance", settings.fill_budget_bytes)
        self.offers = NewsAllowance(ports, "offers allowance", settings.fill_budget_bytes)
        """For asking whose turn it is to download, which any member's letters can bring about."""
        self.pause_reason: str | None = None
        """Why it meets nobody. Its owner's requests still go to the origin in time."""
        self.helps = True
        """Whether it takes on relay work and seed fill."""
        self.battery: float | None = None
        """In percent, while it runs on one."""
        self._clock = ports.clock
        self._reports = reports
        self._floor = settings.battery_floor
        self._table = JournalTable(ports.journal, "pause", float)
        pause = self._table.load()
        self.paused_until_s = pause.get("until", -math.inf)
        if (setback_s := pause.get("since", -math.inf) - self._clock.now()) > 0:
            self.paused_until_s -= setback_s  # The clock has been set back since.
            self._table.note({"until": self.paused_until_s, "since": self._clock.now()})
        self._since_s = self._clock.now()
        self._timer: Timer | None = None
        self._review()

    @property
    def holding_back(self) -> str | None:
        """Why it does not help, in its owner's words."""
        return self.pause_reason or (None if self.helps else "upload cap reached")

    def pause(self, for_s: float = math.inf) -> None:
        """With zero, resume."""
        until_s = self._clock.now() + for_s if for_s else -math.inf
        self._table.commit({"until": until_s, "since": self._clock.now()})
        self.paused_until_s = until_s
        self._review()

    def change_settings(self, settings: AgentSettings) -> None:
        self.uploads.size_bytes = settings.upload_cap_bytes
        self.cellular.size_bytes = settings.cellular_budget_bytes
        self.fill.size_bytes = settings.fill_budget_bytes
        self._floor = settings.battery_floor
        self._review()
        for allowance in (self.news, self.offers):
            allowance.follow_fill_budget(settings.fill_budget_bytes)
            allowance.renewed.emit()

    def set_date(self, true_s: float) -> None:
        """By the coordinator's clock."""
        self.uploads.set_date(true_s)
        self.cellular.set_date(true_s)
        self._review()

    def note_battery(self, percent: float | None) -> None:
        self.battery = percent
        self._review()

    def count_upload(self, size_bytes: int) -> None:
        self.uploads.spend(size_bytes)
        self.uploaded.emit(size_bytes)
        if self.uploads.size_bytes is not None:
            self._review()

    def log_pause(self) -> None:
        since_s, self._since_s = self._since_s, self._clock.now()
        if self.pause_reason:
            self._reports.log(Gap(since_s, self._since_s - since_s, self.pause_reason))

    def _review(self) -> None:
        now_s, is_low = self._clock.now(), self.battery is not None and self.battery < self._floor
        pause_reason = PAUSED if now_s < self.paused_until_s else LOW_BATTERY if is_low else None
        is_capped = not self.uploads.allows(MAX_SEGMENT_BYTES)
        if self._timer:
            self._timer.cancel()
        times_s = [self.paused_until_s, self.uploads.renews_s if is_capped else math.inf]
        next_s = min(at_s for at_s in [*times_s, math.inf] if at_s > now_s)
        self._timer = self._clock.call_at(next_s, self._review) if next_s < math.inf else None
        if (state := (pause_reason, not (pause_reason or is_capped))) != (self.pause_reason, self.helps):
            self.log_pause()
            self.pause_reason, self.helps = state
            self.changed.emit()
