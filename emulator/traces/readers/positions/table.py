"""Reading a table of positions, a piece at a time, since it may have tens of millions of rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np

from coordinator.planning.arrays import Floats
from emulator.traces.legs import Spots
from emulator.traces.readers.assumptions import Assumptions
from emulator.traces.readers.fields import MISSING, Grid, is_comment, node_ids, top_of
from emulator.traces.readers.numbers import measures
from emulator.traces.readers.positions.columns import POINT, Columns
from emulator.traces.readers.positions.fixes import Fixes
from protocol.errors import BadInput
from protocol.identity import DeviceId

_CHARACTERS_AT_ONCE = 2**20
_ROW_END = "\0"
"""No text holds it."""

Column = Callable[[int], list[str]]


def read_table(
    text: str, path: Path, columns: Columns, owner: DeviceId | None, assumptions: Assumptions
) -> list[Fixes]:
    """Rows with no id of their own are `owner`'s, which is None if the file is the only one."""
    above, line, parts = top_of(text, columns.first_line - 1), columns.first_line, []
    if columns.layout == "positions":
        count = sum(bool(row.strip(" \t,;")) for row in above.split("\n"))
        assumptions.left_out["heading row"] += max(0, count - (not columns.is_guess))
    for piece in _pieces(text, len(above)):
        lines = range(line, line := line + piece.count("\n"))
        if column := _plain_cells(piece, columns):
            grid = Grid(path, columns.separator, lines, [])
        else:
            grid = _checked_grid(Grid.of_part(piece, path, columns.separator, lines[0]), columns, assumptions)
            column = grid.column
        if grid.lines:
            parts.append(_fixes(grid, column, columns, owner or path.stem, assumptions))
    if parts:
        assumptions.check_steps(columns.titles[columns.at["time"]], parts[0].times_s)
    if owner and "id" in columns.at and parts and _are_row_numbers(parts[0]):
        assumptions.assume("ids that differ in every row are row numbers, so each file is a node")
        return [replace(part, names=[owner], nodes=np.zeros_like(part.nodes)) for part in parts]
    return parts


def coordinates(texts: Sequence[str], path: Path, lines: Sequence[int]) -> Floats:
    values = measures(texts, path, lines)
    for row in np.flatnonzero(~np.isfinite(values))[:1].tolist():
        flaw = f"{texts[row][:40]!r} is not a coordinate" if texts[row] else "a coordinate is missing"
        raise BadInput(f"{path}, line {lines[row]}: {flaw}; write a number of metres, or of degrees")
    return values


def _pieces(text: str, start: int) -> Iterator[str]:
    """Whole lines, with no quote left open."""
    while start < len(text):
        stop = text.find("\n", start + _CHARACTERS_AT_ONCE) + 1 or len(text)
        for _ in range(20 * (text.count('"', start, stop) % 2)):
            if text.count('"', start, stop := text.find("\n", stop) + 1 or len(text)) % 2 == 0:
                break
        yield text[start:stop].removesuffix("\n") + "\n"
        start = stop


def _plain_cells(piece: str, columns: Columns) -> Column | None:
    """Rows of one width, with no quotes, comments or padding, are split all at once."""
    mark, count, step = columns.separator, piece.count("\n"), len(columns.titles) + 1
    padding = (f"{mark} ", f" {mark}", "\n ", " \n") if mark and " " in piece else ()
    if not piece.isascii() or piece[0] == " " or any(map(piece.__contains__, ('"', "#", "%", *padding))):
        return None
    cells = piece.replace("\n", f"{mark or ' '}{_ROW_END}{mark or ' '}").split(mark)
    del cells[len(cells) - bool(mark) :]
    if len(cells) != count * step or cells[step - 1 :: step].count(_ROW_END) != count:
        return None
    times = cells[columns.at["time"] :: step]
    if not all(times) or columns.titles[columns.at["time"]] in times:
        return None
    return lambda at: cells[at::step]


def _checked_grid(grid: Grid, columns: Columns, assumptions: Assumptions) -> Grid:
    width, titles = len(columns.titles), list(columns.titles)
    is_note = [is_comment(row[0]) and (len(row) != width or not row[0][1:2].isalnum()) for row in grid.rows]
    grid = assumptions.without(grid, is_note, "comment row")
    grid = assumptions.without(grid, [row == titles for row in grid.rows], "repeated header")
    for row, fields in enumerate(grid.rows):
        if any(fields[width:]):
            if not assumptions.given.columns:
                raise grid.fault(row, "more fields than the other rows; quote any that hold a separator")
            assumptions.unused_places(range(width, len(fields)))
        elif len(fields) < width and (len(fields) <= max(columns.at.values()) or not grid.separator):
            raise grid.fault(row, f"it has {len(fields)} of the {width} fields; complete or delete it")
    return grid


def _fixes(grid: Grid, column: Column, columns: Columns, owner: DeviceId, assumptions: Assumptions) -> Fixes:
    cells = {role: column(at) for role, at in columns.at.items()}
    places = cells.get("x") or cells.get("latlon") or cells["lonlat"]
    if not MISSING.isdisjoint(places):
        keep = [place not in MISSING for place in places]
        assumptions.left_out["placeless row"] += len(keep) - sum(keep)
        cells = {role: list(compress(texts, keep)) for role, texts in cells.items()}
        grid = replace(grid, lines=list(compress(grid.lines, keep)))
        if not grid.lines:
            return Fixes([], np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.complex128))
    times = (
        list(map(" ".join, zip(cells["date"], cells["time"], strict=True)))
        if "date" in cells
        else cells["time"]
    )
    spots = _spots(cells, grid, columns)
    if not grid.rows:
        # The rest of a row may show which mark is the decimal one.
        grid = replace(grid, rows=[cells.get("x", [])[:100]])
    times_s = assumptions.seconds(grid, times, columns.time_unit)
    heights_m = (
        coordinates([text or "0" for text in cells["z"]], grid.path, grid.lines) * columns.scale("z")
        if "z" in cells
        else None
    )
    if "id" not in cells:
        return Fixes([owner], np.zeros(len(spots), np.int64), times_s, spots, heights_m)
    fixes = Fixes.of(cells["id"], times_s, spots, heights_m)
    if "" in fixes.names:
        raise grid.fault(cells["id"].index(""), "a node is missing; fill it in")
    return replace(fixes, names=node_ids(fixes.names))


def _spots(cells: dict[str, list[str]], grid: Grid, columns: Columns) -> Spots:
    if "x" in cells:
        xs, ys = cells["x"], cells["y"]
    else:
        points = cells.get("latlon") or cells["lonlat"]
        text = f" {_ROW_END} ".join(points).upper()
        for mark in ("POINT", "(", ")", "[", "]", ","):
            text = text.replace(mark, " ")
        words = text.split()
        if len(words) != 3 * len(points) - 1 or words[2::3].count(_ROW_END) != len(points) - 1:
            row = next((row for row, point in enumerate(points) if not POINT.fullmatch(point)), 0)
            raise grid.fault(row, f"{points[row][:60]!r} is not a position; write it like POINT(41.88 12.48)")
        xs, ys = (words[1::3], words[::3]) if "latlon" in cells else (words[::3], words[1::3])
    x, y = (coordinates(texts, grid.path, grid.lines) for texts in (xs, ys))
    return x * columns.scale("x") + 1j * columns.scale("y") * y


def _are_row_numbers(fixes: Fixes) -> bool:
    """A snapshot of all nodes has ids that all differ too, but only one time."""
    return len(fixes.names) == len(fixes.nodes) > 2 and 2 * len(np.unique(fixes.times_s)) > len(fixes.nodes)
