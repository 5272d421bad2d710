"""Traces with no header, whose layout is told by what their columns hold."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np

from coordinator.planning.arrays import Floats
from emulator.traces.readers.assumptions import Assumptions
from emulator.traces.readers.contacts.rows import Rows, ids, spans
from emulator.traces.readers.contacts.thresholds import within_thresholds
from emulator.traces.readers.fields import Grid
from emulator.traces.readers.times import is_time, is_written_out, read_times
from emulator.traces.trace import UNIX_S
from protocol.errors import BadInput

MESSAGE_EVENTS = ("C", "S", "DE", "A", "DR", "R")
_SAMPLE_ROWS = 2000


def read_one(grid: Grid, assumptions: Assumptions) -> Rows:
    kinds = grid.column(1)
    if set(kinds) != {"CONN"}:
        grid = assumptions.without(grid, [kind in MESSAGE_EVENTS for kind in kinds], "message row")
    kinds, states = grid.column(1), grid.column(4)
    is_up = {state: state.lower() == "up" for state in set(states) if state.lower() in ("up", "down")}
    if len(is_up) < len(set(states)) or {kind.upper() for kind in set(kinds)} - {"CONN"}:
        row = next(at for at, kind in enumerate(kinds) if kind.upper() != "CONN" or states[at] not in is_up)
        raise misfit(grid, row, "time CONN a b up|down")
    if not grid.rows:
        return Rows("The ONE", np.zeros(0), [], [], is_up=[])
    _expect(grid, 5, "time CONN a b up|down", assumptions)
    times_s = assumptions.seconds(grid, grid.column(0))
    return Rows("The ONE", times_s, ids(grid, 2), ids(grid, 3), is_up=list(map(is_up.__getitem__, states)))


def read_sociopatterns(grid: Grid, assumptions: Assumptions, time_at: int = 0) -> Rows:
    _expect(grid, 3, "i j t" if time_at else "t i j", assumptions)
    ones, others = (ids(grid, at) for at in range(3) if at != time_at)
    times_s = assumptions.seconds(grid, grid.column(time_at), whole=True)
    return Rows("i j t" if time_at else "SocioPatterns", times_s, ones, others, ending=True)


def read_konect(grid: Grid, assumptions: Assumptions) -> Rows:
    _expect(grid, 4, "from to weight timestamp", assumptions)
    if len(set(grid.column(2))) > 1:
        assumptions.unused_places([2])
    return Rows("KONECT", assumptions.seconds(grid, grid.column(3)), ids(grid, 0), ids(grid, 1), ending=True)


def read_hyccups(grid: Grid, assumptions: Assumptions) -> Rows:
    _expect(grid, 4, "observer,seen,start,duration", assumptions)
    starts_s = assumptions.seconds(grid, grid.column(2))
    ends_s = starts_s + assumptions.seconds(grid, grid.column(3))
    return spans(grid, starts_s, ends_s, ids(grid, 0), ids(grid, 1), "HYCCUPS")


def read_spans(
    grid: Grid, assumptions: Assumptions, columns: str = "a b start end", derived: int = 0
) -> Rows:
    """It may end in so many columns that are `derived` from the others."""
    _expect(grid, 4, columns, assumptions, derived)
    at = columns.split().index
    starts_s, ends_s = (assumptions.seconds(grid, grid.column(at(name))) for name in ("start", "end"))
    return spans(grid, starts_s, ends_s, ids(grid, at("a")), ids(grid, at("b")), columns)


def read_haggle(grid: Grid, assumptions: Assumptions) -> Rows:
    rows = read_spans(grid, assumptions, derived=2)
    return replace(rows, layout="Haggle", observers=frozenset(rows.ones))


def read_copenhagen(grid: Grid, assumptions: Assumptions) -> Rows:
    _expect(grid, 3, "timestamp,user_a,user_b,rssi", assumptions, 1)
    rows = Rows("Copenhagen", assumptions.seconds(grid, grid.column(0)), ids(grid, 1), ids(grid, 2))
    rows, grid = without_empty_scans(rows, grid, assumptions)
    return within_thresholds(rows, grid, ["", "", "", "rssi"] * any(grid.column(3)), assumptions)[0]


def without_empty_scans(rows: Rows, grid: Grid, assumptions: Assumptions) -> tuple[Rows, Grid]:
    """As the Copenhagen Networks Study marks them."""
    for mark, what in (("-1", "empty scan"), ("-2", "unnamed outside device")):
        assumptions.left_out[what] += rows.others.count(mark)
    keep = [other not in ("-1", "-2") for other in rows.others]
    return replace(rows.where(keep), layout="Copenhagen"), grid.where(keep)


def observer_in(name: str) -> str | None:
    """The observer of a file that holds one device's sightings."""
    match = re.fullmatch(r"\D*(\d+)(\.(dat|txt|csv))?", PurePosixPath(name).name, re.IGNORECASE)
    return _unpadded(match[1]) if match else None


def _unpadded(digits: str) -> str:
    return digits.lstrip("0") or "0"


def read_device(grid: Grid, observer: str, assumptions: Assumptions) -> Rows:
    starts_s = ends_s = np.zeros(0)
    if grid.rows:
        _expect(grid, 3, "seen first last", assumptions)
        starts_s, ends_s = (assumptions.seconds(grid, grid.column(at)) for at in (1, 2))
    for row in np.flatnonzero(ends_s < starts_s)[:1].tolist():
        raise misfit(grid, row, "seen first last")
    seen = [_unpadded(one) if one.isdecimal() else one for one in ids(grid, 0)]
    observers = frozenset([observer])
    return Rows("Haggle, per device", starts_s, [observer] * len(seen), seen, ends_s, observers=observers)


READERS: dict[str, Callable[[Grid, Assumptions], Rows]] = {
    "one": read_one,
    "sociopatterns": read_sociopatterns,
    "ijt": lambda grid, assumptions: read_sociopatterns(grid, assumptions, time_at=2),
    "konect": read_konect,
    "hyccups": read_hyccups,
    "spans": read_spans,
    "start-end": lambda grid, assumptions: read_spans(grid, assumptions, "start end a b"),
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
    if width >= 4 and _leads_with_two_times(columns, values):
        return "start-end"
    is_misplaced = width >= 4 and values[1] is not None and values[2] is None
    if width >= 3 and all(column is None for column in values[3:]) and not is_misplaced:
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
        0,
        f"cannot read {_shown(grid, 0)}; name its columns, like --columns time,a,b,distance for contacts "
        "or --columns time,id,x,y for positions, or set --layout; a request log goes to --requests",
    )


def misfit(grid: Grid, row: int, layout: str) -> BadInput:
    return grid.fault(row, f"cannot read {_shown(grid, row)}; rows should read `{layout}`")


def _leads_with_two_times(columns: list[list[str]], values: list[Floats | None]) -> bool:
    first, second, third, fourth = values[:4]
    if first is None or second is None or len(first) != len(second) or (second >= first).mean() < 0.9:
        return False
    if third is None or fourth is None:
        return third is fourth
    if is_written_out(columns[1][0]):
        return True
    # Phone numbers are as large as Unix times, but they come again and again.
    has_long_ids = (
        len({*first, *second}) < len({*third, *fourth})
        and len(third) == len(fourth)
        and (fourth >= third).all()
    )
    return bool(first.min() > UNIX_S > max(third.max(), fourth.max()) and not has_long_ids)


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


def _expect(grid: Grid, width: int, layout: str, assumptions: Assumptions, spare: int = 0) -> None:
    """Rows have `width` columns. Any past those and the `spare` ones draw a warning."""
    last = grid.column(width - 1)
    if "" in last:
        raise misfit(grid, last.index(""), layout)
    beyond = range(width + spare, min(width + spare + 10, max(map(len, grid.rows))))
    assumptions.unused_places([at for at in beyond if any(grid.column(at))])


def _shown(grid: Grid, row: int) -> str:
    return repr(" ".join(grid.rows[row])[:80])
