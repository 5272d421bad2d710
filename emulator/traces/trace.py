"""A contact trace: who was in range of whom, and when."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from coordinator.planning.arrays import Floats, Ints
from protocol.errors import BadInput
from protocol.identity import DeviceId
from protocol.messages.control import DeviceKind
from protocol.units import show_duration

MAX_CONTACTS = 10_000_000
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
        times_s = (np.asarray(column, dtype=np.float64) for column in (starts_s, ends_s))
        return cls.of_merged(nodes, *merged(pairs, *times_s), layout)

    @classmethod
    def of_merged(
        cls, nodes: list[DeviceId], pairs: Ints, starts_s: Floats, ends_s: Floats, layout: str
    ) -> Self:
        """From what `number_pairs` and then `merged` return."""
        order = np.lexsort((ends_s, starts_s))
        names = [
            map(nodes.__getitem__, column.tolist()) for column in np.divmod(pairs[order], max(1, len(nodes)))
        ]
        meetings = list(map(Meeting, starts_s[order].tolist(), ends_s[order].tolist(), *names))
        span_s = (float(starts_s.min()), float(ends_s.max())) if meetings else (0.0, 0.0)
        return cls(nodes, meetings, *span_s, layout)


def merged(pairs: Ints, starts_s: Floats, ends_s: Floats) -> tuple[Ints, Floats, Floats]:
    """The contacts by pair and time, with those of a pair that overlap or touch made one."""
    # Complex numbers sort by their real part first. A pair is apart just where its nth end comes before its
    # next start, whichever contacts those belong to.
    starts, ends = np.sort(pairs + 1j * starts_s), np.sort(pairs + 1j * ends_s)
    is_new = np.ones(len(pairs), dtype=bool)
    is_new[1:] = starts[1:] > ends[:-1]
    return starts.real[is_new].astype(np.int64), starts.imag[is_new], ends.imag[np.roll(is_new, -1)]


def number_pairs(ones: Sequence[DeviceId], others: Sequence[DeviceId]) -> tuple[list[DeviceId], Ints]:
    """The nodes in order, and for each row `lower * len(nodes) + higher` by their places there."""
    nodes = sorted({*ones, *others})
    places = dict(zip(nodes, range(len(nodes)), strict=True))
    a, b = (np.fromiter(map(places.__getitem__, column), np.int64, len(column)) for column in (ones, others))
    return nodes, np.minimum(a, b) * len(nodes) + np.maximum(a, b)
