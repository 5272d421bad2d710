"""Traces with no header, whose layout is told by what their columns hold."""

import re
from collections.abc import Callable
from pathlib import Path, PurePosixPath

import numpy as np

from coordinator.planning.arrays import Floats
from emulator.traces.readers.assumptions import Assumptions
from emulator.traces.readers.fields import Grid, is_comment
from emulator.traces.readers.times import is_time, is_written_out, read_times
from emulator.traces.trace import UNIX_S, Trace
from protocol.errors import BadInput

MESSAGE_EVENTS = ("C", "S", "DE", "A", "DR", "R")
_SAMPLE_ROWS = 2000


def read_one(grid: Grid, assumptions: Assumptions) -> Trace:
    kinds = grid.column(1)
    if set(kinds) != {"CONN"}:
        grid = assumptions.without(grid, [kind in MESSAGE_EVENTS for kind in kinds], "message row")
    kinds, states = grid.column(1), grid.column(4)
    is_up = {state: state.lower() == "up" for state in set(states) if state.lower() in ("up", "down")}
    if len(is_up) < len(set(states)) or {kind.upper() for kind in set(kinds)} - {"CONN"}:
        row = next(at for at, kind in enumerate(kinds) if kind.upper() != "CONN" or states[at] not in is_up)
        raise misfit(grid, row, "time CONN a b up|down")
    if not grid.rows:
        return Trace.of([], "The ONE")
    times_s = assumptions.seconds(grid, grid.column(0))
    return assumptions.events(
        times_s,
        list(map(is_up.__getitem__, states)),
        assumptions.ids(grid, 2),
        assumptions.ids(grid, 3),
        "The ONE",
    )


def read_sociopatterns(grid: Grid, assumptions: Assumptions, time_at: int = 0) -> Trace:
    _require(grid, 3, "i j t" if time_at else "t i j")
    ones, others = (assumptions.ids(grid, at) for at in range(3) if at != time_at)
    times_s = assumptions.seconds(grid, grid.column(time_at), whole=True)
    return assumptions.samples(times_s, ones, others, "i j t" if time_at else "SocioPatterns", ending=True)


def read_konect(grid: Grid, assumptions: Assumptions) -> Trace:
    _require(grid, 4, "from to weight timestamp")
    times_s = assumptions.seconds(grid, grid.column(3))
    return assumptions.samples(
        times_s, assumptions.ids(grid, 0), assumptions.ids(grid, 1), "KONECT", ending=True
    )


def read_hyccups(grid: Grid, assumptions: Assumptions) -> Trace:
    _require(grid, 4, "observer,seen,start,duration")
    starts_s = assumptions.seconds(grid, grid.column(2))
    ends_s = starts_s + assumptions.seconds(grid, grid.column(3))
    return assumptions.spans(
        grid, starts_s, ends_s, assumptions.ids(grid, 0), assumptions.ids(grid, 1), "HYCCUPS"
    )


def read_spans(grid: Grid, assumptions: Assumptions, layout: str = "a b start end") -> Trace:
    _require(grid, 4, "a b start end")
    starts_s, ends_s = assumptions.seconds(grid, grid.column(2)), assumptions.seconds(grid, grid.column(3))
    return assumptions.spans(
        grid, starts_s, ends_s, assumptions.ids(grid, 0), assumptions.ids(grid, 1), layout
    )


def read_haggle(grid: Grid, assumptions: Assumptions) -> Trace:
    return assumptions.observed_by(read_spans(grid, assumptions, "Haggle"), set(assumptions.ids(grid, 0)))


def read_copenhagen(
    grid: Grid, assumptions: Assumptions, columns: tuple[int, int, int] = (0, 1, 2), unit: str | None = None
) -> Trace:
    time_at, one_at, other_at = columns
    scans_s = assumptions.seconds(grid, grid.column(time_at), unit)
    for mark, what in (("-1", "empty scan"), ("-2", "unnamed outside device")):
        grid = assumptions.without(grid, [other == mark for other in assumptions.ids(grid, other_at)], what)
    if not grid.rows:
        return Trace.of([], "Copenhagen")
    times_s = assumptions.seconds(grid, grid.column(time_at), unit)
    return assumptions.samples(
        times_s,
        assumptions.ids(grid, one_at),
        assumptions.ids(grid, other_at),
        "Copenhagen",
        ending=False,
        scans_s=scans_s,
    )


def observer_in(name: str) -> str | None:
    """The observer of a file that holds one device's sightings."""
    match = re.fullmatch(r"\D*(\d+)(\.(dat|txt|csv))?", PurePosixPath(name).name, re.IGNORECASE)
    return _unpadded(match[1]) if match else None


def _unpadded(digits: str) -> str:
    return digits.lstrip("0") or "0"


def read_per_device(texts: dict[str, str], path: Path, assumptions: Assumptions) -> Trace:
    starts_s, ends_s, ones, others, observers = [np.zeros(0)], [np.zeros(0)], [], [], set()
    for name, text in texts.items():
        observer = observer_in(name)
        if observer is None or observer in observers:
            raise BadInput(f"{path}: {name} is no device's only file; name each by its device, like 12.dat")
        observers.add(observer)
        grid = Grid.of(text, path / name if len(texts) > 1 else path, spaced=True)
        grid = assumptions.without(grid, [is_comment(row[0]) for row in grid.rows], "comment row")
        if grid.rows:
            _require(grid, 3, "seen first last")
            starts_s.append(assumptions.seconds(grid, grid.column(1)))
            ends_s.append(assumptions.seconds(grid, grid.column(2)))
            for row in np.flatnonzero(ends_s[-1] < starts_s[-1])[:1].tolist():
                raise misfit(grid, row, "seen first last")
            others += [_unpadded(seen) if seen.isdecimal() else seen for seen in assumptions.ids(grid, 0)]
            ones += [observer] * len(grid.rows)
    trace = assumptions.trace(
        np.concatenate(starts_s), np.concatenate(ends_s), ones, others, "Haggle, per device"
    )
    return assumptions.observed_by(trace, observers)


READERS: dict[str, Callable[[Grid, Assumptions], Trace]] = {
    "one": read_one,
    "sociopatterns": read_sociopatterns,
    "ijt": lambda grid, assumptions: read_sociopatterns(grid, assumptions, time_at=2),
    "konect": read_konect,
    "hyccups": read_hyccups,
    "spans": read_spans,
    "haggle": read_haggle,
    "copenhagen": read_copenhagen,
}


def detect(grid: Grid, *, has_konect_comment: bool) -> str:
    """A key of `READERS`, or "haggle-devices"."""
    rows = grid.rows[:: len(grid.rows) // _SAMPLE_ROWS + 1]
    kinds = {row[1].upper() for row in rows if len(row) > 1}
    if "CONN" in kinds or (kinds and kinds <= set(MESSAGE_EVENTS) and len(rows[0]) > 3):
        return "one"
    width = sorted(len(row) - (row[-1] == "") for row in rows)[len(rows) // 2]
    columns = [[row[at] for row in rows if at < len(row)] for at in range(width)]
    values = list(map(_values, columns))
    if has_konect_comment and width > 3:
        return "konect"
    if width >= 3 and all(column is None for column in values[3:]):
        if has_konect_comment and values[2] is not None and len(set(columns[2])) == 1:
            raise BadInput(
                f"{grid.path} has weights but no timestamps; choose a temporal network from KONECT"
            )
        return _of_three(columns, values)
    third, fourth = (*values, None, None, None, None)[2:4]
    if third is not None and fourth is not None and len(third) == len(fourth):
        if width == 4 and values[0] is not None and (fourth <= 0).all() and (fourth < 0).any():
            return "copenhagen"
        if width == 4 and (third == 1).all():
            return "konect"
        if (
            width in (4, 6)
            and (fourth >= third).mean() > 0.9
            and _overlap(*columns[:2]) >= _overlap(*columns[2:4]) / 2 * (width == 4)
        ):
            return "haggle" if width == 6 else "spans"
        if width == 4 and (third > UNIX_S).mean() > 0.9 and (fourth < third / 10).mean() > 0.9:
            return "hyccups"
    raise grid.fault(
        0, f"cannot read {_shown(grid, 0)}; add a header that names the columns, or set --layout"
    )


def misfit(grid: Grid, row: int, layout: str) -> BadInput:
    return grid.fault(row, f"cannot read {_shown(grid, row)}; rows should read `{layout}`")


def _of_three(columns: list[list[str]], values: list[Floats | None]) -> str:
    first, second, third = values[:3]
    if second is not None and third is not None and min(second.min(), third.min()) > UNIX_S > _largest(first):
        return "haggle-devices"
    is_last_a_time = third is not None and (
        first is None or _overlap(*columns[:2]) > _overlap(*columns[1:3]) + 0.3
    )
    return "ijt" if is_last_a_time and not is_written_out(columns[0][0]) else "sociopatterns"


def _largest(values: Floats | None) -> float:
    return 0.0 if values is None else float(values.max())


def _values(texts: list[str]) -> Floats | None:
    """Roughly, and if most are numbers: a broken row is named later, by the layout's own reader."""
    if 2 * sum(map(is_time, texts)) < len(texts):
        return None
    try:
        return read_times(texts, range(len(texts)), Path())
    except BadInput:
        return np.array([float(re.sub(r"\D", "", text)[:30] or 0) for text in texts])


def _overlap(one: list[str], other: list[str]) -> float:
    """Two columns of nodes share many values."""
    return len({*one} & {*other}) / min(len({*one}), len({*other}))


def _require(grid: Grid, width: int, layout: str) -> None:
    last = grid.column(width - 1)
    if "" in last:
        raise misfit(grid, last.index(""), layout)


def _shown(grid: Grid, row: int) -> str:
    return repr(" ".join(grid.rows[row])[:80])
