"""A contact trace: who was in range of whom, and when."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from coordinator.planning.arrays import Ints
from protocol.errors import BadInput
from protocol.identity import DeviceId
from protocol.messages.control import DeviceKind
from protocol.units import show_duration

UNIX_S = 1e8
"""A time past this is taken to count from 1970."""


class Meeting(NamedTuple):
    """A contact. One of zero length is a single sighting."""

    start_s: float
    end_s: float
    a: DeviceId
    b: DeviceId


@dataclass(frozen=True)
class Trace:
    """Who was in range of whom, and when, whether read from a file or generated."""

    nodes: list[DeviceId]
    meetings: list[Meeting]
    """By start. Two of one pair never overlap or touch."""
    start_s: float
    end_s: float
    layout: str
    notes: tuple[str, ...] = ()
    """What the reader left out."""
    assumed: tuple[str, ...] = ()
    kinds: dict[DeviceId, DeviceKind] = field(default_factory=dict)
    """The nodes that are no person."""
    outside: frozenset[DeviceId] = frozenset()
    """Nodes that were only ever seen by the others."""

    def part(self, from_s: float, until_s: float) -> Self:
        """The trace between two times, which count from its first event."""
        start_s, end_s = self.start_s + from_s, min(self.end_s, self.start_s + until_s)
        if (start_s, end_s) == (self.start_s, self.end_s) and start_s < end_s:
            return self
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
    def of(cls, raw: Iterable[Meeting], layout: str) -> Self:
        starts_s, ends_s, ones, others = list(zip(*raw, strict=True)) or ((), (), (), ())
        return cls.of_columns(starts_s, ends_s, ones, others, layout)

    @classmethod
    def of_columns(
        cls,
        starts_s: ArrayLike,
        ends_s: ArrayLike,
        ones: Sequence[DeviceId],
        others: Sequence[DeviceId],
        layout: str,
    ) -> Self:
        """Contacts are undirected, and those of a pair that overlap or touch are one."""
        nodes, pairs = number_pairs(ones, others)
        # Along one pair's time line, a contact lasts while more have begun than ended.
        times_s = np.r_[np.asarray(starts_s, dtype=np.float64), np.asarray(ends_s, dtype=np.float64)]
        steps = np.repeat([1, -1], len(pairs))
        order = np.lexsort((-steps, times_s, np.r_[pairs, pairs]))
        depths = np.cumsum(steps[order])
        begins, ends = order[(depths == 1) & (steps[order] == 1)], order[depths == 0]
        by_start = np.lexsort((pairs[begins], times_s[ends], times_s[begins]))
        begins, ends = begins[by_start], ends[by_start]
        names = [
            map(nodes.__getitem__, column.tolist()) for column in np.divmod(pairs[begins], max(1, len(nodes)))
        ]
        meetings = list(map(Meeting, times_s[begins].tolist(), times_s[ends].tolist(), *names))
        span_s = (float(times_s.min()), float(times_s.max())) if meetings else (0.0, 0.0)
        return cls(nodes, meetings, *span_s, layout)


def number_pairs(ones: Sequence[DeviceId], others: Sequence[DeviceId]) -> tuple[list[DeviceId], Ints]:
    """The nodes in order, and for each row `lower * len(nodes) + higher` by their places there."""
    nodes = sorted({*ones, *others})
    places = dict(zip(nodes, range(len(nodes)), strict=True))
    a, b = (np.fromiter(map(places.__getitem__, column), np.int64, len(column)) for column in (ones, others))
    return nodes, np.minimum(a, b) * len(nodes) + np.maximum(a, b)
