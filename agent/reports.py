"""What the coordinator should hear of: contacts, outcomes and liars. Kept until it acknowledges them."""

from collections.abc import Sequence

from msgspec.structs import replace

from agent.control import Control
from agent.ports import Ports
from agent.table import Table
from machine.clock import Timer
from protocol.identity import DeviceId
from protocol.messages import Contact, Outcome, Report
from protocol.units import HOUR_S

BATCH_S = 6 * HOUR_S
FEW_PEERS = 16
NEWS_S = 3 * HOUR_S
MAX_BATCH = 500
MAX_QUEUED = 2000


class Reports:
    """Contacts go in batches, to spare the uplink. A first meeting may be a new relay, so it goes at once.

    Past the first few peers it does so only after a quiet while, since in a crowd most meetings are firsts.
    """

    def __init__(self, ports: Ports, control: Control) -> None:
        self.batch_s = BATCH_S
        self._clock = ports.clock
        self._control = control
        self._table = Table(ports.journal, "reports", tuple[float, Report])
        self._queue = self._table.load()
        self._began_s: dict[DeviceId, float] = {}
        self._known: set[DeviceId] = set()
        self._contacts: list[tuple[DeviceId, float, float]] = []
        self._timer: Timer | None = None
        self._flushed_s = self._clock.now()
        self._serial_table = Table(ports.journal, "report serial", int)
        self._serial = self._serial_table.load().get("last", 0)

    def contact_began(self, peer: DeviceId) -> None:
        self._began_s[peer] = self._clock.now()
        if peer not in self._known:
            self._known.add(peer)
            is_due = self._clock.now() >= self._flushed_s + NEWS_S
            if len(self._known) <= FEW_PEERS or is_due:
                self.flush()
        if not self._timer:
            self._flush_later()

    def contact_ended(self, peer: DeviceId, ago_s: float) -> None:
        began_s = self._began_s.pop(peer)
        self._contacts.append((peer, began_s, max(began_s, self._clock.now() - ago_s)))
        if len(self._contacts) >= MAX_BATCH:
            self.flush()

    def add_outcome(self, outcome: Outcome) -> None:
        self.flush(outcomes=[outcome])

    def add_liar(self, peer: DeviceId) -> None:
        self.flush(liars=[peer])

    def flush(self, outcomes: Sequence[Outcome] = (), liars: Sequence[DeviceId] = ()) -> None:
        """Queue a report. A contact that goes on is reported up to now, and the rest of it later."""
        now_s = self._clock.now()
        spans = self._contacts + [(peer, began_s, now_s) for peer, began_s in self._began_s.items()]
        if not (spans or outcomes or liars):
            return
        contacts = [Contact(peer, start_s - now_s, end_s - start_s) for peer, start_s, end_s in spans]
        self._serial += 1
        self._flushed_s = now_s
        report = Report(self._serial, 0.0, contacts, list(outcomes), list(liars))
        self._contacts = []
        self._began_s = dict.fromkeys(self._began_s, now_s)
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if self._began_s:
            self._flush_later()
        self._serial_table.note({"last": self._serial})
        self._table.note({str(report.serial): (now_s, report)})
        self._queue[str(report.serial)] = now_s, report
        if len(self._queue) > MAX_QUEUED:
            self.acknowledge(int(next(iter(self._queue))))
        if self._control.is_online:
            self._control.send(report)

    def resend(self, last_received: int) -> None:
        self._serial = max(self._serial, last_received)
        self.acknowledge(last_received)
        for made_s, report in self._queue.values():
            self._control.send(replace(report, age_s=max(0.0, self._clock.now() - made_s)))

    def acknowledge(self, serial: int) -> None:
        received = [key for key, (_, report) in self._queue.items() if report.serial <= serial]
        self._table.erase(received)
        for key in received:
            del self._queue[key]

    def _flush_later(self) -> None:
        self._timer = self._clock.call_at(self._clock.now() + self.batch_s, self.flush)
