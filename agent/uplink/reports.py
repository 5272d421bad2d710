"""What the coordinator should hear of. It is kept on disk until the coordinator acknowledges it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import takewhile

from msgspec import Struct
from msgspec.structs import replace

from agent.journal_table import JournalTable
from agent.ports import Ports
from agent.uplink.control_link import ControlLink
from machine.signal import Signal
from machine.tasks import Alarm
from protocol.errors import DiskFault
from protocol.identity import DeviceId
from protocol.messages.from_agent import Report
from protocol.messages.report_entries import Contact, LogEntry, Outcome
from protocol.units import HOUR_S, MINUTE_S

FEW_PEERS = 16
MANY_PEERS = 256
NEWS_S = 3 * HOUR_S
ONGOING_S = 10 * MINUTE_S
OFFLINE_S = MINUTE_S
WATCHED_S = 5.0
DRAFT_S = MINUTE_S
ONGOING_DRAFT_S = HOUR_S
MAX_BATCH = 500
MAX_QUEUED = 50_000
MAX_QUEUED_ITEMS = 500_000
"""All are sent at once on a new connection, which hangs up on a backlog of much more."""
SKIPPED_SERIALS = 2**20


class _Queued(Struct, frozen=True, array_like=True):
    made_s: float
    """By this device's clock."""
    ahead_s: float | None
    """How far the coordinator's clock was ahead of that, when last compared."""
    is_measured: bool
    """They were compared in the same run of the agent. A clock may jump between two runs, not within one."""
    report: Report

    @property
    def items(self) -> int:
        report = self.report
        return len(report.contacts) + len(report.entries) + sum(len(one.names) for one in report.outcomes)


class _Batch(Struct, frozen=True, array_like=True):
    """A report in the making. Its times are by this device's clock, so a draft is saved with no sums."""

    serial: int
    made_s: float
    ahead_s: float | None
    is_measured: bool
    contacts: list[tuple[DeviceId, float, float]]
    began_s: dict[DeviceId, float]
    entries: list[LogEntry]

    def queued(self, outcomes: Sequence[Outcome] = (), liars: Sequence[DeviceId] = ()) -> _Queued:
        now_s = self.made_s
        spans = self.contacts + [(peer, began_s, now_s) for peer, began_s in self.began_s.items()]
        contacts = [Contact(peer, start_s - now_s, end_s - start_s) for peer, start_s, end_s in spans]
        entries = [replace(entry, at_s=entry.at_s - now_s) for entry in self.entries]
        report = Report(self.serial, 0.0, contacts, list(outcomes), list(liars), entries)
        return _Queued(now_s, self.ahead_s, self.is_measured, report)


class Reports:
    """Contacts go in batches, to spare the uplink. A first meeting may be a new relay, so it goes at once.

    Past the first few peers it does so only after a quiet while, since in a crowd most meetings are firsts,
    and past many it waits like any other.
    A fleet that keeps records hears promptly over a free uplink, or while its organiser is looking.
    Otherwise the batch waits, and a draft of it on disk becomes a report if the agent crashes.
    """

    def __init__(self, ports: Ports, control: ControlLink, on_sent: Callable[[], None]) -> None:
        self.queued: Signal[[]] = Signal()
        self._on_sent = on_sent
        self._clock = ports.clock
        self._origin = ports.origin
        self._control = control
        self._table = JournalTable(ports.journal, "unsent reports", _Queued)
        self._queue = self._table.load()
        self._began_s: dict[DeviceId, float] = {}
        self._known: set[DeviceId] = set()
        self._contacts: list[tuple[DeviceId, float, float]] = []
        self._entries: list[LogEntry] = []
        self._flush_alarm = Alarm(self._clock, self.flush)
        self._flushed_s = self._clock.now()
        self._watched_until_s = -math.inf
        self._draft_table = JournalTable(ports.journal, "report draft", _Batch)
        self._drafted_s = -math.inf
        self._draft_alarm = Alarm(self._clock, self._draft)
        self._serial_table = JournalTable(ports.journal, "report serial", int)
        # A power cut may have lost the last few, and the coordinator would pass over any that is used again.
        last = max([*self._serial_table.load().values(), *map(int, self._queue)], default=-SKIPPED_SERIALS)
        # A draft is left in place when its report is made, and that report's serial outdates it.
        if (draft := self._draft_table.load().get("last")) and draft.serial > last:
            last, self._queue[str(draft.serial)] = draft.serial, draft.queued()
            self._table.note({str(last): self._queue[str(last)]})
        self._queued_items = sum(queued.items for queued in self._queue.values())
        self._serial = self._earlier_runs = last + SKIPPED_SERIALS
        with suppress(DiskFault):
            self._serial_table.commit({"last": self._serial})
        self._clock_table = JournalTable(ports.journal, "clock", float)
        self._ahead_s = self._clock_table.load().get("ahead")
        self._is_measured = False

    @property
    def batch_s(self) -> float:
        """How long the record's news waits to spare a metered uplink, or zero while it does not."""
        is_spared = self._origin.metered and self._clock.now() >= self._watched_until_s
        return (self._control.rules.metered_report_s or 0.0) if is_spared else 0.0

    def watch(self, for_s: float) -> None:
        self._watched_until_s = max(self._watched_until_s, self._clock.now() + for_s)

    def contact_began(self, peer: DeviceId) -> None:
        now_s = self._began_s[peer] = self._clock.now()
        if peer not in self._known:
            self._known.add(peer)
            is_due = now_s >= self._flushed_s + NEWS_S and len(self._known) <= MANY_PEERS
            if is_due or len(self._known) <= FEW_PEERS:
                self.flush()
        self._flush_soon(now_s)
        self._draft_by(now_s + ONGOING_DRAFT_S)

    def contact_ended(self, peer: DeviceId, ago_s: float) -> None:
        now_s, began_s = self._clock.now(), self._began_s.pop(peer)
        self._contacts.append((peer, began_s, max(began_s, now_s - ago_s)))
        self._note_addition(now_s)

    def log(self, *entries: LogEntry) -> None:
        """Their times are by this device's clock."""
        if self._control.rules.logs and entries:
            self._entries += entries
            self._note_addition(self._clock.now())

    def add_outcome(self, outcome: Outcome) -> None:
        self.flush(outcomes=[outcome if self._control.rules.logs else replace(outcome, account=None)])

    def add_liar(self, peer: DeviceId) -> None:
        self.flush(liars=[peer])

    def flush(self, outcomes: Sequence[Outcome] = (), liars: Sequence[DeviceId] = ()) -> None:
        """Queue a report. A contact that goes on is reported up to now, and the rest of it later."""
        now_s = self._clock.now()
        if not (self._contacts or self._began_s or outcomes or liars or self._entries):
            return
        queued = self._batch(now_s).queued(outcomes, liars)
        self._serial += 1
        self._flushed_s = now_s
        self._contacts, self._entries = [], []
        self._began_s = dict.fromkeys(self._began_s, now_s)
        self._flush_alarm.cancel()
        self._draft_alarm.cancel()
        if self._began_s:
            self._flush_alarm.by(now_s + max(self._wait_s(now_s), ONGOING_S))
            self._draft_by(now_s + ONGOING_DRAFT_S)
        self._queue[key := str(self._serial)] = queued
        self._table.note({key: queued})
        self._serial_table.note({"last": self._serial})
        self._queued_items += queued.items
        while len(self._queue) > MAX_QUEUED or self._queued_items > MAX_QUEUED_ITEMS:
            self.acknowledge(int(next(iter(self._queue))))
        if self._control.is_online:
            self._control.send(queued.report)
            self._on_sent()
        self.queued.emit()

    def resend(self, last_received: int, coordinator_s: float) -> None:
        now_s = self._clock.now()
        self._ahead_s, self._is_measured = coordinator_s - now_s, True
        self._clock_table.note({"ahead": self._ahead_s})
        self.acknowledge(last_received)
        for key, queued in self._queue.items():
            if queued.report.serial > self._earlier_runs and not queued.is_measured:
                queued = self._queue[key] = replace(queued, ahead_s=self._ahead_s, is_measured=True)
                self._table.note({key: queued})
            made_s = queued.made_s + (self._ahead_s if queued.ahead_s is None else queued.ahead_s)
            age_s = max(0.0, coordinator_s - made_s)
            self._control.send(replace(queued.report, age_s=age_s, is_dated=queued.is_measured))

    @property
    def oldest_unsent(self) -> int | None:
        return next(map(int, self._queue), None)

    def unsent(self, after: int) -> Iterator[Report]:
        """With their ages now, for a letter. This device's clock is trusted only within one run."""
        for queued in self._queue.values():
            if (report := queued.report).serial > after:
                age_s = min(max(0.0, self._clock.now() - queued.made_s), 1e10)
                yield replace(report, age_s=age_s, is_dated=report.serial > self._earlier_runs)

    def acknowledge(self, serial: int) -> None:
        self._serial = max(self._serial, serial)
        received = list(takewhile(lambda key: int(key) <= serial, self._queue))
        self._table.erase(received)
        for key in received:
            self._queued_items -= self._queue.pop(key).items

    def _note_addition(self, now_s: float) -> None:
        """The first after a quiet minute is drafted at once, which takes no timer."""
        if len(self._contacts) + len(self._entries) >= MAX_BATCH:
            self.flush()
            return
        self._flush_soon(now_s)
        if now_s < self._drafted_s + DRAFT_S:
            self._draft_by(self._drafted_s + DRAFT_S)
        elif now_s + DRAFT_S < self._flush_alarm.due_s and self._control.rules.logs:
            self._drafted_s = now_s
            self._draft_table.note({"last": self._batch(now_s)})

    def _flush_soon(self, now_s: float) -> None:
        wait_s = self._wait_s(now_s)
        self._flush_alarm.by(now_s + (wait_s if self._control.is_online else max(wait_s, OFFLINE_S)))

    def _wait_s(self, now_s: float) -> float:
        rules = self._control.rules
        if not (rules.metered_report_s and self._origin.metered):
            return rules.report_s
        return rules.metered_report_s if now_s >= self._watched_until_s else max(rules.report_s, WATCHED_S)

    def _batch(self, now_s: float) -> _Batch:
        news = self._contacts, self._began_s, self._entries
        return _Batch(self._serial + 1, now_s, self._ahead_s, self._is_measured, *news)

    def _draft_by(self, due_s: float) -> None:
        if due_s < self._draft_alarm.due_s and due_s < self._flush_alarm.due_s and self._control.rules.logs:
            self._draft_alarm.by(due_s)

    def _draft(self) -> None:
        now_s = self._drafted_s = self._clock.now()
        self._draft_table.note({"last": self._batch(now_s)})
        if self._began_s:
            self._draft_by(now_s + ONGOING_DRAFT_S)
