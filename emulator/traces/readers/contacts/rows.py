"""A file's rows as spans, scans or events, and the contacts that those of several files make."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, compress
from typing import Self

import numpy as np

from coordinator.planning.arrays import Floats, Ints
from emulator.traces.readers.assumptions import Assumptions
from emulator.traces.readers.fields import Grid, node_ids
from emulator.traces.readers.times import UNITS_S
from emulator.traces.trace import Trace, number_pairs
from protocol.identity import DeviceId
from protocol.units import show_count

USUAL_SAMPLE_S = 20.0
"""SocioPatterns' badges."""


@dataclass(frozen=True)
class Rows:
    """Each row has two nodes and a time. With neither `ends_s` nor `is_up`, it is one scan."""

    layout: str
    times_s: Floats
    ones: list[DeviceId]
    others: list[DeviceId]
    ends_s: Floats | None = None
    is_up: list[bool] | None = None
    ending: bool = False
    """Whether a scan ends at its time."""
    scans_s: Floats | None = None
    """The times of all scans, if some are left out."""
    observers: frozenset[DeviceId] | None = None
    """If the other nodes are outside devices."""

    def where(self, keep: list[bool]) -> Self:
        kept = np.flatnonzero(keep)
        return replace(
            self,
            times_s=self.times_s[kept],
            ones=list(compress(self.ones, keep)),
            others=list(compress(self.others, keep)),
            ends_s=None if self.ends_s is None else self.ends_s[kept],
            scans_s=self.times_s if self.scans_s is None else self.scans_s,
        )

    def later_by(self, shift_s: float) -> Self:
        ends_s, scans_s = (None if one is None else one + shift_s for one in (self.ends_s, self.scans_s))
        return replace(self, times_s=self.times_s + shift_s, ends_s=ends_s, scans_s=scans_s)


def ids(grid: Grid, at: int) -> list[DeviceId]:
    texts = grid.column(at)
    if "" in texts:
        raise grid.fault(texts.index(""), "a node is missing; fill it in")
    return node_ids(texts)


def spans(
    grid: Grid, starts_s: Floats, ends_s: Floats, ones: list[DeviceId], others: list[DeviceId], layout: str
) -> Rows:
    """A row of `grid` for each contact."""
    for row in np.flatnonzero(ends_s < starts_s)[:1].tolist():
        raise grid.fault(row, "the contact ends before it starts; check that row, or set --layout")
    return Rows(layout, starts_s, ones, others, ends_s.round(6))


def trace_of(files: Sequence[Rows], assumptions: Assumptions) -> Trace:
    """The files hold rows of one kind. A contact may go on from one into the next."""
    first, times_s = files[0], np.concatenate([rows.times_s for rows in files])
    ones = list(chain.from_iterable(rows.ones for rows in files))
    others = list(chain.from_iterable(rows.others for rows in files))
    if not ones:
        return Trace.of([], first.layout)
    if first.ends_s is not None:
        starts_s, ends_s = times_s, np.concatenate([one.ends_s for one in files if one.ends_s is not None])
    elif first.is_up is not None:
        is_up = list(chain.from_iterable(rows.is_up or () for rows in files))
        ups, downs = _matched(times_s, is_up, number_pairs(ones, others)[1], assumptions)
        starts_s, ends_s = times_s[ups], times_s[downs]
        ones, others = [ones[row] for row in ups], [others[row] for row in ups]
    else:
        sample_s = _sample_s(files, times_s, number_pairs(ones, others)[1], assumptions)
        starts_s = times_s - sample_s * first.ending
        starts_s, ends_s = starts_s.round(6), (starts_s + sample_s).round(6)
    is_pair = list(map(str.__ne__, ones, others))
    assumptions.left_out["self-contact"] += len(is_pair) - sum(is_pair)
    kept, ones, others = (
        np.flatnonzero(is_pair),
        list(compress(ones, is_pair)),
        list(compress(others, is_pair)),
    )
    trace = Trace.of_columns(starts_s[kept], ends_s[kept], ones, others, first.layout)
    if first.observers is None:
        return trace
    if outside := frozenset(trace.nodes).difference(*(rows.observers or () for rows in files)):
        assumptions.assume("ids that never observe are outside devices")
    return replace(trace, outside=outside)


def _matched(
    times_s: Floats, is_up: list[bool], pairs: Ints, assumptions: Assumptions
) -> tuple[list[int], list[int]]:
    """The rows at which contacts start and end. Ups nest.

    One left open ends at the pair's last `down` after it, or else at the trace's end.
    """
    # Within one instant `up` comes first, so a sighting of zero length is kept, whatever the rows' order.
    order = np.lexsort((np.logical_not(is_up), times_s, pairs)).tolist()
    pair_of, firsts, lasts, pair = pairs.tolist(), [], [], -1
    open_rows: list[int] = []
    last_row = last_down = int(times_s.argmax())
    closed = unclosed = 0
    for row in [*order, None]:
        if row is None or pair_of[row] != pair:
            firsts += open_rows
            lasts += [last_down] * closed + [last_row] * (len(open_rows) - closed)
            unclosed += len(open_rows)
            open_rows, closed = [], 0
            if row is None:
                break
            pair = pair_of[row]
        if is_up[row]:
            open_rows.append(row)
        elif open_rows:
            firsts.append(open_rows.pop())
            lasts.append(last_down := row)
            closed = len(open_rows)
        else:
            assumptions.left_out["unmatched `down` row"] += 1
    if unclosed:
        rows = show_count(unclosed, "unmatched `up` row")
        assumptions.assume(f"a contact lasts to its pair's last `down`, or else to the end ({rows})")
    return firsts, lasts


def _sample_s(files: Sequence[Rows], times_s: Floats, pairs: Ints, assumptions: Assumptions) -> float:
    given, ending = assumptions.given, files[0].ending
    if given.sample_s is not None:
        assumptions.used.add("sample")
        return given.sample_s
    if given.unit_s and "time-unit" in assumptions.used and given.unit_s not in UNITS_S.values():
        sample_s = given.unit_s
    else:
        scans_s = np.concatenate([one.times_s if one.scans_s is None else one.scans_s for one in files])
        sample_s = _interval_s(times_s, scans_s, pairs, USUAL_SAMPLE_S * ending)
    span = f"a contact for the {sample_s:g}s {'up to' if ending else 'from'} its time"
    assumptions.assume(f"each row is {span if sample_s else 'a sighting of no length'} (--sample)")
    return sample_s


def _interval_s(times_s: Floats, scans_s: Floats, pairs: Ints, usual_s: float) -> float:
    """The commonest step between times, if they keep to it and contacts last for more than one of them."""
    steps = np.diff(np.unique(scans_s)).round(3)
    if not len(steps):
        return usual_s
    values, counts = np.unique(steps, return_counts=True)
    step_s = float(values[counts.argmax()])
    order = np.lexsort((times_s, pairs))
    is_repeat = (np.diff(pairs[order]) == 0) & np.isclose(np.diff(times_s[order]), step_s, atol=1e-3, rtol=0)
    says_little = len(steps) < 10 and is_repeat.sum() < 2
    if usual_s and says_little and not (steps % usual_s).any():
        return usual_s
    if (
        len(steps) < 2
        or not step_s
        or np.isclose(steps / step_s, (steps / step_s).round(), atol=1e-3, rtol=0).mean() < 0.9
    ):
        return 0.0
    return step_s if step_s > 1 or is_repeat.mean() > 0.1 else 0.0
