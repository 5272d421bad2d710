"""The rows of a log that has no header."""

import re
from dataclasses import replace
from pathlib import Path

from emulator.traces.readers.fields import Grid, is_comment
from emulator.traces.readers.times import is_time

_CELL_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_MOST_TITLE_ROWS = 10


def data_rows(text: str, path: Path, *, spaced: bool = False) -> Grid:
    """Without its comments, any title, and the blank cells that end a row."""
    grid = Grid.of(text, path, spaced=spaced)
    # A spreadsheet's #N/A is a broken row, and no comment.
    grid = grid.where([not is_comment(row[0]) or _CELL_ERROR.fullmatch(row[0]) for row in grid.rows])
    grid = replace(grid, rows=list(map(_trimmed, grid.rows)))
    is_title = [not any(map(is_time, row)) for row in grid.rows[:_MOST_TITLE_ROWS]]
    return grid.after(is_title.index(False)) if False in is_title else grid


def _trimmed(row: list[str]) -> list[str]:
    while not row[-1]:
        row = row[:-1]
    return row
