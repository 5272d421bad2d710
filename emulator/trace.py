"""A contact trace: who was in range of whom, and when."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from protocol.errors import BadInput
from protocol.identity import DeviceId
from protocol.units import show_duration


class Meeting(NamedTuple):
    """A contact. One of zero length is a single sighting."""

    start_s: float
    end_s: float
    a: DeviceId
    b: DeviceId


@dataclass(frozen=True)
class Trace:
    nodes: list[DeviceId]
    meetings: list[Meeting]
    """By start. Two of one pair never overlap or touch."""
    start_s: float
    end_s: float
    layout: str
    notes: tuple[str, ...] = ()
    """What the reader assumed or left out."""

    def part(self, from_s: float, until_s: float) -> Self:
        """Both count from the first event."""
        start_s, end_s = self.start_s + from_s, min(self.end_s, self.start_s + until_s)
        meetings = [
            Meeting(max(meeting.start_s, start_s), min(meeting.end_s, end_s), meeting.a, meeting.b)
            for meeting in self.meetings
            if meeting.start_s <= end_s and (meeting.end_s > start_s or meeting.start_s == start_s)
        ]
        if start_s >= end_s:
            span = show_duration(self.end_s - self.start_s)
            raise BadInput(
                f"--from and --until leave nothing of the trace's {span}; both count from its start"
            )
        return replace(self, meetings=meetings, start_s=start_s, end_s=end_s)

    @classmethod
    def of(cls, raw: Iterable[Meeting], layout: str, notes: Iterable[str] = ()) -> Self:
        """Contacts are undirected, and those of a pair that overlap or touch are one."""
        by_pair: dict[tuple[DeviceId, DeviceId], list[tuple[float, float]]] = {}
        for start_s, end_s, a, b in raw:
            by_pair.setdefault((a, b) if a < b else (b, a), []).append((start_s, end_s))
        meetings = []
        for (a, b), spans in by_pair.items():
            spans.sort()
            first_s, last_s = spans[0]
            for start_s, end_s in spans:
                if start_s > last_s:
                    meetings.append(Meeting(first_s, last_s, a, b))
                    first_s = start_s
                last_s = max(last_s, end_s)
            meetings.append(Meeting(first_s, last_s, a, b))
        meetings.sort()
        nodes = sorted({node for pair in by_pair for node in pair})
        start_s = meetings[0].start_s if meetings else 0.0
        end_s = max((meeting.end_s for meeting in meetings), default=0.0)
        return cls(nodes, meetings, start_s, end_s, layout, tuple(notes))
