"""The coordinator's end of naming by ranges, for one agent."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable

from msgspec.structs import replace

from protocol.errors import ProtocolError
from protocol.listings.page import PageKey
from protocol.listings.page_index import PageIndex, ranges_of
from protocol.manifest import Digest
from protocol.messages.control import FetchEarly, FromAgent, Missing, RelayOrder, Release, Report, Worths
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
from protocol.messages.report_entries import Arrival

FEWEST_AWAITING = 128
"""Fewer worths than this are not made to wait for a page that the agent lacks.

They may be for files that it has asked for singly, and then that page never comes.
"""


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

    def shorten(self, message: SentByCoordinator) -> SentByCoordinator:
        match message:
            case Worths() if self._index.pages:
                return self._shorten_worths(message)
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

    def expand(self, message: WantIn | InventoryIn | CapacityIn | ReportIn) -> FromAgent:
        index = self._index
        match message:
            case WantIn(want=want):
                files = [
                    Missing(one.name, one.version, indexes) for one, indexes in index.files(message.missing)
                ]
                return replace(want, files=want.files + files)
            case InventoryIn(change=change):
                gained, lost = index.digests(message.gained), index.digests(message.lost)
                return replace(change, gained=change.gained + gained, lost=change.lost + lost)
            case CapacityIn(capacity=capacity):
                pins = [(one.name, one.version) for one, _ in index.files(message.pins)]
                return replace(capacity, pins=capacity.pins + pins)
        return self._expand_report(message)

    def _is_paged_alike(self, digest: Digest, url: str | None) -> bool:
        """The same bytes in another version may have another origin. A relay order names none."""
        spot = self._index.find_segment(digest, self.held)
        return spot is not None and url in (None, spot.page.segment(spot.at).url)

    def _shorten_worths(self, message: Worths) -> SentByCoordinator:
        stored, by_page = self._stored(), defaultdict[PageKey, list[tuple[Digest, int]]](list)
        for digest in message.worths:
            spot = self._index.find_segment(digest, self.held)
            # A seed that is ordered by a page waits for that page, and so can its worth.
            if spot := spot or (None if digest in stored else self._index.find_segment(digest)):
                by_page[spot.page.key].append((digest, spot.at))
        rest, alike = dict(message.worths), defaultdict[float, dict[PageKey, list[int]]](dict)
        for key, spots in by_page.items():
            for digest, position in spots if key in self.held or len(spots) >= FEWEST_AWAITING else ():
                alike[float(f"{rest.pop(digest):.2e}")].setdefault(key, []).append(position)
        ranges = [(worth, ranges_of(positions)) for worth, positions in alike.items()]
        return WorthsIn(Worths(rest), ranges) if ranges else message

    def _expand_report(self, message: ReportIn) -> Report:
        report = message.report
        outcomes, entries = list(report.outcomes), list(report.entries)
        for at, ranges in enumerate(message.names[: len(outcomes)]):
            names = [one.name for one, _ in self._index.files(ranges)]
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
        return replace(report, outcomes=outcomes, entries=sorted(entries, key=lambda entry: entry.at_s))
