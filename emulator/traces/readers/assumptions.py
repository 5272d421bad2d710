"""Turning a trace's rows into contacts, with the user's overrides and a note of each guess."""

from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from coordinator.planning.arrays import Floats, Ints
from emulator.traces.readers.fields import Grid, node_ids
from emulator.traces.readers.times import MAX_TIME_S, UNITS_S, is_written_out, read_times, unix_unit
from emulator.traces.trace import Trace, number_pairs
from protocol.identity import DeviceId
from protocol.units import show_count

USUAL_SAMPLE_S = 20.0
"""SocioPatterns' badges."""
_UNIT_NAMES = {
    "ns": "nanoseconds",
    "us": "microseconds",
    "ms": "milliseconds",
    "s": "seconds",
    "m": "minutes",
    "h": "hours",
    "d": "days",
}


@dataclass
class Assumptions:
    """The user's overrides for reading one trace, and what the reader assumed or left out."""

    unit: str | None = None
    sample_s: float | None = None
    assumed: dict[str, None] = field(default_factory=dict)
    left_out: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)

    def without(self, grid: Grid, drop: list[bool], what: str) -> Grid:
        self.left_out[what] += sum(drop)
        return grid.where([not one for one in drop]) if any(drop) else grid

    def seconds(
        self, grid: Grid, texts: list[str], unit: str | None = None, *, whole: bool = False
    ) -> Floats:
        """`unit` is what a header says. The first column of numbers settles it for those that say nothing."""
        values = read_times(texts, grid.lines, grid.path, whole=whole)
        if is_written_out(texts[0]):
            self.assumed["dates with no zone are in UTC"] = None
            return values
        if unit is None and self.unit is None:
            self.unit = unix_unit(values)
            self.assumed[f"times are in {_UNIT_NAMES[self.unit]} (--time-unit)"] = None
        scale = UNITS_S[unit or self.unit or "s"]
        # Dividing keeps whole milliseconds exact, so that contacts that touch still do.
        values = values * scale if scale >= 1 else values / round(1 / scale)
        for row in np.flatnonzero(np.abs(values) >= MAX_TIME_S)[:1].tolist():
            raise grid.fault(row, f"{texts[row]!r} is too far off for a time; check it, or set --time-unit")
        return values

    def ids(self, grid: Grid, at: int) -> list[DeviceId]:
        texts = grid.column(at)
        if "" in texts:
            raise grid.fault(texts.index(""), "a node is missing; fill it in")
        return node_ids(texts)

    def spans(
        self,
        grid: Grid,
        starts_s: Floats,
        ends_s: Floats,
        ones: list[DeviceId],
        others: list[DeviceId],
        layout: str,
    ) -> Trace:
        """A row of `grid` for each contact."""
        for row in np.flatnonzero(ends_s < starts_s)[:1].tolist():
            raise grid.fault(row, "the contact ends before it starts; check that row, or set --layout")
        return self.trace(starts_s, ends_s.round(6), ones, others, layout)

    def samples(
        self,
        times_s: Floats,
        ones: list[DeviceId],
        others: list[DeviceId],
        layout: str,
        *,
        ending: bool,
        scans_s: Floats | None = None,
    ) -> Trace:
        """Each row is one scan, which with `ending` ends at its time. `scans_s` has the empty ones too."""
        sample_s = self.sample_s
        if sample_s is None:
            sample_s = _interval_s(times_s, scans_s, number_pairs(ones, others)[1], USUAL_SAMPLE_S * ending)
            span = f"a contact for the {sample_s:g}s {'up to' if ending else 'from'} its time"
            self.assumed[f"each row is {span if sample_s else 'a sighting of no length'} (--sample)"] = None
        starts_s = times_s - sample_s * ending
        return self.trace(starts_s.round(6), (starts_s + sample_s).round(6), ones, others, layout)

    def events(
        self, times_s: Floats, is_up: list[bool], ones: list[DeviceId], others: list[DeviceId], layout: str
    ) -> Trace:
        """Ups nest. One left open ends at the pair's last `down` after it, or else at the trace's end."""
        _, pairs = number_pairs(ones, others)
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
                self.left_out["unmatched `down` row"] += 1
        if unclosed:
            rows = show_count(unclosed, "unmatched `up` row")
            self.assumed[f"a contact lasts to its pair's last `down`, or else to the end ({rows})"] = None
        return self.trace(
            times_s[firsts],
            times_s[lasts],
            [ones[row] for row in firsts],
            [others[row] for row in firsts],
            layout,
        )

    def trace(
        self, starts_s: Floats, ends_s: Floats, ones: list[DeviceId], others: list[DeviceId], layout: str
    ) -> Trace:
        is_pair = list(map(str.__ne__, ones, others))
        self.left_out["self-contact"] += len(is_pair) - sum(is_pair)
        kept = np.flatnonzero(is_pair)
        return Trace.of_columns(
            starts_s[kept],
            ends_s[kept],
            list(compress(ones, is_pair)),
            list(compress(others, is_pair)),
            layout,
        )

    def observed_by(self, trace: Trace, observers: set[DeviceId]) -> Trace:
        if outside := frozenset(trace.nodes) - observers:
            self.assumed["ids that never observe are outside devices"] = None
        return replace(trace, outside=outside)


def _interval_s(times_s: Floats, scans_s: Floats | None, pairs: Ints, usual_s: float) -> float:
    """The commonest step between times, if they keep to it and contacts last for more than one of them."""
    steps = np.diff(np.unique(times_s if scans_s is None else scans_s)).round(3)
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
