"""The coordinator's end of naming by ranges, for one agent."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from typing import TypeVar

from msgspec.structs import replace

from coordinator.scheduling import Steps
from protocol.errors import ProtocolError
from protocol.listings.page import PageKey, runs_of
from protocol.listings.page_index import PageIndex, Ranges
from protocol.manifest import Digest
from protocol.messages.from_agent import FromAgent, Report
from protocol.messages.from_coordinator import FetchEarly, RelayOrder, Release, Worths
from protocol.messages.in_ranges import (
    MOST_ENTRIES,
    CapacityIn,
    InventoryIn,
    OrderIn,
    ReportIn,
    SentByCoordinator,
    WantIn,
    WorthsIn,
)
from protocol.messages.report_entries import Arrival, Missing

FEWEST_AWAITING = 128
"""Fewer worths than this are not made to wait for a page that the agent lacks.

They may be for files that it has asked for singly, and then that page never comes.
"""

T = TypeVar("T")


class Shorthand:
    """Knows which pages the agent has, and names by ranges what is in those."""

    def __init__(self, index: PageIndex, stored: Callable[[], Collection[Digest]]) -> None:
        self._index = index
        self._stored = stored
        self.held: set[PageKey] = set()

    def follow(self, gained: Iterable[PageKey], lost: Iterable[PageKey] = ()) -> list[PageKey]:
        """Returns those that the coordinator does not have."""
        self.held.difference_update(lost)
        unknown = set(gained).difference(self._index.pages)
        self.held |= set(gained) - unknown
        return sorted(unknown)

    def shorten(self, message: SentByCoordinator) -> Steps[SentByCoordinator]:
        if not (self._index.pages or self.held):
            return message
        match message:
            case Worths() if self._index.pages:
                return (yield from self._shorten_worths(message))
            case Release() if self.held:
                ranges, rest = self._index.split_digests(message.digests, self.held)
                return OrderIn(replace(message, digests=rest), ranges) if ranges else message
            case RelayOrder() | FetchEarly() if self.held:
                segments = {one.digest: one for one in message.segments}
                paged = [key for key, one in segments.items() if self._is_paged_alike(key, one.url)]
                if ranges := self._index.split_digests(paged, self.held)[0]:
                    rest = list(segments.keys() - paged)
                    return OrderIn(replace(message, segments=[segments[key] for key in sorted(rest)]), ranges)
        return message

    def expand(self, message: WantIn | InventoryIn | CapacityIn | ReportIn) -> Steps[FromAgent]:
        index = self._index
        match message:
            case WantIn(want=want):
                files = yield from _by_page(message.missing, self._missing)
                return replace(want, files=want.files + files)
            case InventoryIn(change=change):
                gained = yield from _by_page(message.gained, index.digests)
                lost = yield from _by_page(message.lost, index.digests)
                return replace(change, gained=change.gained + gained, lost=change.lost + lost)
            case CapacityIn(capacity=capacity):
                pins = yield from _by_page(message.pins, self._versions)
                return replace(capacity, pins=capacity.pins + pins)
        return (yield from self._expand_report(message))

    def _missing(self, ranges: Ranges) -> list[Missing]:
        return [Missing(one.name, one.version, indexes) for one, indexes in self._index.files(ranges)]

    def _versions(self, ranges: Ranges) -> list[tuple[str, int]]:
        return [(one.name, one.version) for one, _ in self._index.files(ranges)]

    def _is_paged_alike(self, digest: Digest, url: str | None) -> bool:
        """The same bytes in another version may have another origin. A relay order names none."""
        spot = self._index.find_segment(digest, self.held)
        return spot is not None and url in (None, spot.page.segment(spot.at).url)

    def _shorten_worths(self, message: Worths) -> Steps[SentByCoordinator]:
        stored, by_page = self._stored(), defaultdict[PageKey, list[tuple[Digest, int]]](list)
        for digest in message.worths:
            spot = self._index.find_segment(digest, self.held)
            # A seed that is ordered by a page waits for that page, and so can its worth.
            if spot := spot or (None if digest in stored else self._index.find_segment(digest)):
                by_page[spot.page.key].append((digest, spot.at))
            yield None
        rest, alike = dict(message.worths), defaultdict[float, dict[PageKey, list[int]]](dict)
        for key, spots in by_page.items():
            for digest, position in spots if key in self.held or len(spots) >= FEWEST_AWAITING else ():
                alike[float(f"{rest.pop(digest):.2e}")].setdefault(key, []).append(position)
                yield None
        ranges = []
        for worth, positions in alike.items():
            ranges.append((worth, (yield from _ranges_of(positions))))
        return WorthsIn(Worths(rest), ranges) if ranges else message

    def _expand_report(self, message: ReportIn) -> Steps[Report]:
        report = message.report
        outcomes, entries = list(report.outcomes), list(report.entries)
        for at, ranges in enumerate(message.names[: len(outcomes)]):
            names = [name for name, _ in (yield from _by_page(ranges, self._versions))]
            outcomes[at] = replace(outcomes[at], names=outcomes[at].names + names)
        for entry, ranges in message.entries:
            entries += (
                replace(entry, digest=one.digest, size_bytes=one.size_bytes)
                if isinstance(entry, Arrival)
                else replace(entry, digest=one.digest)
                for one in self._index.segments(ranges)
            )
            if len(entries) > MOST_ENTRIES:
                raise ProtocolError("a report has too many entries")
            yield None
        return replace(report, outcomes=outcomes, entries=sorted(entries, key=lambda entry: entry.at_s))


def _by_page(ranges: Ranges, expand: Callable[[Ranges], list[T]]) -> Steps[list[T]]:
    expanded: list[T] = []
    for key, runs in ranges.items():
        expanded += expand({key: runs})
        yield None
    return expanded


def _ranges_of(positions: dict[PageKey, list[int]]) -> Steps[Ranges]:
    ranges = {}
    for key, some in positions.items():
        ranges[key] = runs_of(some)
        yield None
    return ranges
