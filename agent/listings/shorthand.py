"""The agent's end of naming by ranges."""

from collections import defaultdict
from collections.abc import Callable

from msgspec.structs import replace

from machine.clock import Clock, Timer
from protocol.errors import ProtocolError
from protocol.listings.page import Page, PageKey, Runs
from protocol.listings.page_index import PageIndex, Ranges, ranges_of
from protocol.manifest import Digest
from protocol.messages.control import MAX_PAGES
from protocol.messages.from_agent import Capacity, FromAgent, InventoryChange, Received, Report, Want
from protocol.messages.from_coordinator import FromCoordinator, Release, Withdrawn, Worths
from protocol.messages.in_ranges import (
    MOST_ENTRIES,
    MOST_OUTCOMES,
    CapacityIn,
    InventoryIn,
    OrderIn,
    ReceivedIn,
    ReportIn,
    SentByAgent,
    WantIn,
    WithdrawnIn,
    WorthsIn,
)
from protocol.messages.report_entries import Arrival, Gap, LogEntry, RequestId, StoreChange

GATHER_S = 1.0
"""News of segments that are in pages waits so long for more, and the record gives them one time."""


class Shorthand:
    """Puts what the agent says as ranges of the pages that it has, and what it hears as plain lists."""

    def __init__(self, clock: Clock, index: PageIndex, send: Callable[[SentByAgent], None]) -> None:
        self._clock = clock
        self._index = index
        self._send = send
        self._received: dict[RequestId, list[Digest]] = {}
        self._is_held: dict[Digest, bool] = {}
        self._timer: Timer | None = None
        self._early_worths: dict[PageKey, list[tuple[float, Runs]]] = {}

    def say(self, message: FromAgent) -> None:
        if not (self._index.pages and self._gather(message)):
            self.flush()
            self._send(self._shorten(message) if self._index.pages else message)

    def flush(self) -> None:
        if self._timer:
            self._timer.cancel()
            received, is_held = self._received, self._is_held
            self._timer, self._received, self._is_held = None, {}, {}
            for request, digests in received.items():
                self._send(ReceivedIn(request, self._index.split_digests(digests)[0]))
            if is_held:
                gained, lost = ([key for key in is_held if is_held[key] is now] for now in (True, False))
                self._send(self._shorten(InventoryChange(False, gained, lost)))

    def expand(self, message: OrderIn | WorthsIn | WithdrawnIn) -> FromCoordinator:
        if isinstance(message, WithdrawnIn):
            return self._expand_withdrawal(message)
        if isinstance(message, WorthsIn):
            worths = dict(message.worths.worths)
            for worth, ranges in message.ranges:
                worths |= dict.fromkeys(self._index.digests(ranges), worth)
                for key in ranges.keys() - self._index.pages.keys():
                    self._keep_early(key, worth, ranges[key])
            return Worths(worths)
        if isinstance(order := message.order, Release):
            return replace(order, digests=order.digests + self._index.digests(message.segments))
        return replace(order, segments=self._index.segments(message.segments) + order.segments)

    def early_worths(self, page: Page) -> dict[Digest, float]:
        """Those that came before the page did."""
        told = self._early_worths.pop(page.key, ())
        return {digest: worth for worth, runs in told for digest in self._index.digests({page.key: runs})}

    def _expand_withdrawal(self, message: WithdrawnIn) -> Withdrawn:
        if not self._index.pages.keys() >= {*message.files, *message.segments}:
            # No part may be lost. The next hello says which pages are here, and brings all of it again.
            raise ProtocolError("a withdrawal names a page that has just been dropped")
        rest = message.withdrawn
        versions = {one.name: one.version for one, _ in self._index.files(message.files)}
        return Withdrawn(
            rest.serial, rest.versions | versions, rest.digests + self._index.digests(message.segments)
        )

    def _keep_early(self, key: PageKey, worth: float, runs: Runs) -> None:
        told = [one for one in self._early_worths.pop(key, ()) if one[1] != runs]
        self._early_worths[key] = [*told[-512:], (worth, runs)]
        if len(self._early_worths) > MAX_PAGES:
            del self._early_worths[next(iter(self._early_worths))]

    def _gather(self, message: FromAgent) -> bool:
        match message:
            case Received() if self._index.find_segment(message.digest):
                self._received.setdefault(message.request, []).append(message.digest)
            case InventoryChange(replace=False) if any(
                map(self._index.find_segment, message.gained + message.lost)
            ):
                self._is_held |= dict.fromkeys(message.gained, True) | dict.fromkeys(message.lost, False)
            case _:
                return False
        self._timer = self._timer or self._clock.call_at(self._clock.now() + GATHER_S, self.flush)
        return True

    def _shorten(self, message: FromAgent) -> SentByAgent:
        match message:
            case Want():
                return self._shorten_want(message)
            case Report() if len(message.entries) <= MOST_ENTRIES:
                return self._shorten_report(message)
            case InventoryChange():
                gained, other_gained = self._index.split_digests(message.gained)
                lost, other_lost = self._index.split_digests(message.lost)
                if gained or lost:
                    return InventoryIn(replace(message, gained=other_gained, lost=other_lost), gained, lost)
            case Capacity():
                pins, others = self._index.split_files(message.pins)
                if pins:
                    return CapacityIn(replace(message, pins=[message.pins[at] for at in others]), pins)
        return message

    def _shorten_want(self, want: Want) -> SentByAgent:
        """A file of a page that lacks nothing is left out. The outcome names it."""
        positions, others = defaultdict[PageKey, list[int]](list), []
        for file in want.files:
            if spot := self._index.find_file(file.name, file.version):
                positions[spot.page.key] += (spot.page.starts[spot.at] + index for index in file.indexes)
            else:
                others.append(file)
        return WantIn(replace(want, files=others), ranges_of(positions)) if positions else want

    def _shorten_report(self, report: Report) -> SentByAgent:
        outcomes, names = list(report.outcomes), list[Ranges]()
        for at, outcome in enumerate(outcomes[:MOST_OUTCOMES]):
            ranges, others = self._index.split_files((name, None) for name in outcome.names)
            outcomes[at] = replace(outcome, names=[outcome.names[number] for number in others])
            names.append(ranges)
        alike, entries = defaultdict[object, list[Arrival | StoreChange]](list), list[LogEntry]()
        for entry in report.entries:
            if isinstance(entry, Gap) or not self._index.find_segment(entry.digest):
                entries.append(entry)
            else:
                alike[entry.at_s // GATHER_S, _kind(entry)].append(entry)
        if not (alike or any(names)):
            return report
        runs = [
            (some[-1], self._index.split_digests(entry.digest for entry in some)[0])
            for some in alike.values()
        ]
        return ReportIn(replace(report, outcomes=outcomes, entries=entries), names, runs)


def _kind(entry: Arrival | StoreChange) -> object:
    if isinstance(entry, StoreChange):
        return entry.role
    return entry.giver, entry.source, entry.use, entry.is_metered, entry.is_early
