"""This device's letter of reports, sealed so that its carriers cannot read them."""

import logging
import math
from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from msgspec.structs import replace

from agent.bulletin.kept_bulletin import KeptBulletin
from agent.letters.mailbag import Mailbag
from agent.ports import Ports
from agent.uplink.control_link import ControlLink
from agent.uplink.health import HealthReporter
from agent.uplink.reports import Reports
from machine.tasks import Alarm
from protocol import __version__, wire
from protocol.errors import DiskFault
from protocol.identity import DeviceId
from protocol.letters.letter import MAX_BODY_BYTES, MAX_INFLATED_BYTES, MAX_LIFE_S, ReportsBody, SealedReports
from protocol.letters.sealing import Bundle, seal
from protocol.messages.from_agent import Report
from protocol.units import DAY_S, HOUR_S

log = logging.getLogger(__name__)

EVERY_S = 4 * HOUR_S
BURST = 16
"""Each new letter goes to the whole fleet, so after so many they are spaced out."""
RENEW_S = 2 * DAY_S
"""A carrier hands each letter in once, and the acknowledgement may be lost on its way back."""
MOST_REPORTS = 64
_SPARE_BYTES = 100


class _Sealed(NamedTuple):
    after: int
    last: int
    sealed_s: float
    data: bytes


@dataclass(eq=False)
class ReportLetter:
    """A bundle stays as it was sealed unless it stalls, so only new ones cost a carrier anything."""

    _ports: Ports
    _control: ControlLink
    _mailbag: Mailbag
    _bulletin: KeptBulletin
    _reports: Reports
    _health: HealthReporter
    _in_range: Collection[DeviceId]

    def __post_init__(self) -> None:
        self._clock = self._ports.clock
        self._bundles: list[_Sealed] = []
        self._alarm = Alarm(self._clock, self._write_if_due)
        self._next_s = -math.inf
        self._full_at: list[_Sealed] | None = None
        """The bundles beside which the next report last found no room."""

    def review(self, *_: object) -> None:
        """There may be new reports, or a peer to take them."""
        if self._control.offline_since_s is not None and self._in_range:
            self._alarm.by(self._next_s)

    def write_anew(self) -> None:
        self._bundles = []
        self.review()

    def _write_if_due(self) -> None:
        if self._control.is_online or not (head := self._bulletin.head):
            return
        if not (own := self._mailbag.get(self._ports.identity.device, "reports")):
            self._bundles = []
        oldest = self._reports.oldest_unsent
        self._bundles = [one for one in self._bundles if oldest is not None and one.last >= oldest]
        if self._may_be_stalled():
            self._bundles = []
        before = len(self._bundles)
        while self._bundles != self._full_at and self._seal_next(head.sealing_key):
            pass
        if len(self._bundles) > before or (self._bundles and own and own.age_s > RENEW_S):
            now_s = self._clock.now()
            bundles = [
                SealedReports(one.last, max(0.0, now_s - one.sealed_s), one.data) for one in self._bundles
            ]
            self._next_s = max(self._next_s, now_s - BURST * EVERY_S) + EVERY_S
            try:
                self._mailbag.write("reports", wire.deflate(ReportsBody(bundles)), MAX_LIFE_S)
            except DiskFault as fault:
                log.warning("%s", fault)
                del self._bundles[before:]

    def _may_be_stalled(self) -> bool:
        """The first bundle waits for a report that is gone from here, and the coordinator may lack it too.

        That is so after a backup was restored there, or the queue overflowed here.
        """
        first = next(iter(self._bundles), None)
        return bool(first and first.after and self._clock.now() > first.sealed_s + RENEW_S)

    def _seal_next(self, sealing_key: bytes) -> bool:
        """Returns whether there were reports, and room for them. The rest wait for an acknowledgement."""
        after = self._bundles[-1].last if self._bundles else 0
        room_bytes = (
            MAX_BODY_BYTES - _SPARE_BYTES - sum(len(one.data) + _SPARE_BYTES for one in self._bundles)
        )
        reports = list(islice(self._reports.unsent(after), MOST_REPORTS))
        while reports:
            health = self._health.current() if self._control.rules.logs else None
            bundle = Bundle(after, reports, health, __version__)
            data = seal(bundle, self._ports.identity.key, sealing_key)
            if len(data) + _SPARE_BYTES <= room_bytes and len(wire.encode(bundle)) <= MAX_INFLATED_BYTES:
                self._bundles.append(_Sealed(after, reports[-1].serial, self._clock.now(), data))
                return True
            is_stuck = len(reports) == 1 and not self._bundles
            reports = [_shortened(reports[0])] if is_stuck else reports[: len(reports) // 2]
            self._full_at = None if reports else list(self._bundles)
        return False


def _shortened(report: Report) -> Report:
    """One that no letter could hold would keep back all that follow it."""
    outcomes = [replace(one, names=one.names[: len(one.names) // 2]) for one in report.outcomes]
    entries = report.entries[: len(report.entries) // 2]
    has_more = report.entries or any(one.names for one in report.outcomes)
    contacts = report.contacts if has_more else report.contacts[: len(report.contacts) // 2]
    return replace(report, outcomes=outcomes, entries=entries, contacts=contacts)
