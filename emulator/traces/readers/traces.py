"""Reading a contact trace: which layout it has, and what the reader must own up to."""

import re
from dataclasses import replace
from pathlib import Path

from emulator.run import seldom_collecting
from emulator.traces.readers.assumptions import Assumptions
from emulator.traces.readers.contacts import headerless
from emulator.traces.readers.contacts.plans import is_plan, read_plan
from emulator.traces.readers.contacts.with_header import find_header, read_with_header
from emulator.traces.readers.fields import Grid, is_comment
from emulator.traces.readers.times import UNITS_S, is_time
from emulator.traces.trace import Trace
from machine.text import read_texts, sole_text
from protocol.errors import BadInput
from protocol.units import show_count

LAYOUTS = (*headerless.READERS, "haggle-devices", "plan", "table")
_MOST_HEADING_ROWS = 30
_KONECT = re.compile(r"\s*%\s*(sym|asym|bip)\b")


def read_trace(
    path: Path, layout: str | None = None, unit: str | None = None, sample_s: float | None = None
) -> Trace:
    """What is not given is detected."""
    for option, value, choices in (("layout", layout, LAYOUTS), ("time-unit", unit, tuple(UNITS_S))):
        if value is not None and value not in choices:
            raise BadInput(f"--{option} cannot be {value!r}; choose from {', '.join(choices)}")
    assumptions = Assumptions(unit, sample_s)
    with seldom_collecting():
        trace = _read(read_texts(path), path, layout, assumptions)
    if trace is None or not trace.meetings:
        raise BadInput(f"{path} holds no contacts; it needs rows such as `start,end,a,b` under that header")
    notes = [
        f"{path.name}: left out {show_count(count, what)}"
        for what, count in assumptions.left_out.items()
        if count
    ]
    return replace(
        trace,
        notes=(*notes, *(f"{path.name}: {text}" for text in assumptions.warnings)),
        assumed=tuple(assumptions.assumed),
    )


def _read(texts: dict[str, str], path: Path, layout: str | None, assumptions: Assumptions) -> Trace | None:
    if layout == "haggle-devices" or (len(texts) > 1 and all(map(headerless.observer_in, texts))):
        return headerless.read_per_device(texts, path, assumptions)
    text = sole_text(texts, path)
    grid = Grid.of(text, path, spaced=True)
    is_one = any("CONN" in row for row in grid.rows[: 2 * _MOST_HEADING_ROWS])
    header = find_header(grid, _MOST_HEADING_ROWS) if layout == "table" or not (layout or is_one) else None
    if header and text.lstrip().startswith("%") and grid.rows[header.row][0] == "%":
        header = None
    if header:
        assumptions.left_out["title row"] = header.row
        grid = grid.after(header.row + 1)
    elif layout == "table":
        raise BadInput(f"{path} has no header that names two nodes and a time; add one like `start,end,a,b`")
    if "#" in text or "%" in text:
        # Under a header a first field may be an id such as #7, so there a comment is a row on its own.
        is_note = [
            is_comment(row[0]) and not (header and len(row) == len(header.units) and any(map(is_time, row)))
            for row in grid.rows
        ]
        grid = assumptions.without(grid, is_note, "comment row")
    if header:
        return read_with_header(grid, header, assumptions) if grid.rows else None
    if layout == "plan" or (layout is None and is_plan(grid)):
        return read_plan(grid, assumptions)
    whole, grid = grid, _after_heading(grid, assumptions)
    if not grid.rows:
        return None
    if layout is None:
        layout = headerless.detect(grid, has_konect_comment=bool(_KONECT.match(text)))
        above = whole.rows[: len(whole.rows) - len(grid.rows)][-1:]
        if above and len(above[0]) == len(grid.rows[0]):
            assumptions.warnings.append(
                f"the names in {' '.join(above[0])!r} are not known, so the layout was guessed to be {layout}"
            )
        assumptions.assumed[f"the layout is {layout} (--layout)"] = None
    if layout == "haggle-devices":
        return headerless.read_per_device(texts, path, assumptions)
    return headerless.READERS[layout](grid, assumptions)


def _after_heading(grid: Grid, assumptions: Assumptions) -> Grid:
    """A row of data begins with a time, or holds two numbers, or is an event of The ONE."""
    count = int(_has_numbered_columns(grid))
    for row in grid.rows[count:_MOST_HEADING_ROWS]:
        numbers = sum(map(is_time, row))
        if (
            (is_time(row[0]) and len(row) > 1)
            or (numbers and len(row) <= 2 * numbers + 1 > 2)
            or "CONN" in row
        ):
            break
        count += 1
    assumptions.left_out["heading row"] += count
    return grid.after(count)


def _has_numbered_columns(grid: Grid) -> bool:
    """A data frame with no column names is saved under 0,1,2. No later row has any of those values."""
    if len(grid.rows) < _MOST_HEADING_ROWS or grid.rows[0] != list(map(str, range(len(grid.rows[0])))):
        return False
    return all(str(at) not in grid.column(at)[1:] for at in range(len(grid.rows[0])))
