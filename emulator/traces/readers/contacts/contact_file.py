"""One file of contacts, parted into its header and its rows."""

import re
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from emulator.traces.readers.assumptions import Overrides
from emulator.traces.readers.contacts.plans import is_plan
from emulator.traces.readers.contacts.with_header import Header, find_header, header_of
from emulator.traces.readers.fields import Grid, is_comment
from emulator.traces.readers.times import is_clock, is_day, is_time, is_written_out
from protocol.errors import BadInput

MOST_HEADING_ROWS = 30
_KONECT = re.compile(r"\s*%\s*(sym|asym|bip)\b")
_ENDS_A_CLOCK = re.compile(r"[ap]m|UTC|[-+][01]\d:?[03]0", re.IGNORECASE)


@dataclass(frozen=True)
class ContactFile:
    """A file's rows of data, and what stands above them."""

    grid: Grid
    header: Header | None
    left_out: Counter[str]
    is_plan: bool = False
    has_konect_comment: bool = False
    unknown_titles: tuple[str, ...] = ()
    """Of a header that was not understood."""

    @classmethod
    def of(cls, text: str, path: Path, given: Overrides) -> Self:
        grid, left_out = Grid.of(text, path, spaced=True), Counter[str]()
        header = None if given.columns else _own_header(grid, text, given.layout)
        if header:
            left_out["title row"], grid = header.row, grid.after(header.row + 1)
        if "#" in text or "%" in text:
            # Under a header a first field may be an id such as #7, so there a comment is a row on its own.
            is_data = [
                not is_comment(row[0])
                or (header and len(row) == len(header.units) and any(map(is_time, row)))
                for row in grid.rows
            ]
            left_out["comment row"] = len(is_data) - sum(map(bool, is_data))
            grid = grid.where(is_data)
        if header:
            return cls(_with_dates_joined(grid, len(header.titles)), header, left_out)
        if not given.columns and (given.layout == "plan" or (given.layout is None and is_plan(grid))):
            return cls(grid, None, left_out, is_plan=True)
        count = left_out["heading row"] = _heading_rows(grid)
        above, grid = grid.rows[:count][-1:], _with_dates_joined(grid.after(count), len(given.columns))
        if given.columns:
            return cls(grid, _given_header(given), left_out)
        titles = tuple(above[0]) if above and grid.rows and len(above[0]) == len(grid.rows[0]) else ()
        return cls(grid, None, left_out, False, bool(_KONECT.match(text)), titles)

    @property
    def shape(self) -> Hashable:
        """Files that are parts of one trace have the same."""
        if self.header:
            return frozenset(title.lower() for title in self.header.titles if title)
        top = self.grid.rows[: 2 * MOST_HEADING_ROWS]
        if self.is_plan or any("CONN" in row for row in top):
            return "plan" if self.is_plan else "one"
        kinds = (Counter(_kind(row[at]) for row in top if at < len(row)) for at in range(self.width))
        return tuple(counts.most_common(1)[0][0] for counts in kinds)

    @property
    def width(self) -> int:
        widths = sorted(len(row) - (row[-1] == "") for row in self.grid.rows[: 2 * MOST_HEADING_ROWS])
        return widths[len(widths) // 2] if widths else 0


def _kind(cell: str) -> str:
    if is_written_out(cell) or (cell.isdecimal() and len(cell) > 8):
        return "date"
    return "number" if is_time(cell) else "text"


def _own_header(grid: Grid, text: str, layout: str | None) -> Header | None:
    is_one = any("CONN" in row for row in grid.rows[: 2 * MOST_HEADING_ROWS])
    header = find_header(grid, MOST_HEADING_ROWS) if layout == "table" or not (layout or is_one) else None
    return None if header and text.lstrip().startswith("%") and grid.rows[header.row][0] == "%" else header


def _given_header(given: Overrides) -> Header:
    if header := header_of(list(given.columns), 0):
        return header
    raise BadInput(
        "--columns names neither contacts nor positions; it needs a, b and time or start, "
        "or else time with lat and lon or x and y"
    )


def _heading_rows(grid: Grid) -> int:
    """A row of data begins with a time, or holds two numbers, or is an event of The ONE."""
    count = int(_has_numbered_columns(grid))
    for row in grid.rows[count:MOST_HEADING_ROWS]:
        numbers = sum(map(is_time, row))
        if (
            (is_time(row[0]) and len(row) > 1)
            or (numbers and len(row) <= 2 * numbers + 1 > 2)
            or "CONN" in row
        ):
            break
        count += 1
    return count


def _has_numbered_columns(grid: Grid) -> bool:
    """A data frame with no column names is saved under 0,1,2. No later row has any of those values."""
    if len(grid.rows) < MOST_HEADING_ROWS or grid.rows[0] != list(map(str, range(len(grid.rows[0])))):
        return False
    return all(str(at) not in grid.column(at)[1:] for at in range(len(grid.rows[0])))


def _with_dates_joined(grid: Grid, width: int) -> Grid:
    """A date and the clock reading after it are one cell, unless there is a title for each."""
    first = grid.rows[0] if grid.rows else []
    places = [at for at in range(len(first) - 1) if is_day(first[at]) and is_clock(first[at + 1])]
    if not places or len(first) <= width:
        return grid
    rows = grid.rows
    for at in reversed(places):
        stop = at + 2 + bool(_ENDS_A_CLOCK.fullmatch("".join(first[at + 2 : at + 3])))
        rows = [[*row[:at], " ".join(row[at:stop]), *row[stop:]] for row in rows]
    return replace(grid, rows=rows)
