"""A table whose header names its columns, as a spreadsheet or a data frame saves one."""

import difflib
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from io import StringIO
from itertools import islice
from pathlib import Path
from typing import TypeVar

from emulator.traces.readers.fields import Grid
from emulator.traces.readers.numbers import decimal_marks, number
from machine.text import read_text
from protocol.errors import BadInput
from protocol.units import parse_size

log = logging.getLogger(__name__)

_MOST_TITLE_ROWS = 20
_SIZE = re.compile(r"(.*?)\s*(?:([kmgt]i?b|[kmgtb])|bytes?)?", re.IGNORECASE | re.DOTALL)
_SIZE_TITLE = re.compile(r"(.+?)[_(\[]+(?:in_)?([kmgt]i?b|b|bytes)[)\]]?")

T = TypeVar("T")


class Sheet:
    """A table read by its columns' names, in any order and case. `numeric` names those of numbers."""

    def __init__(
        self,
        path: Path,
        required: Sequence[str],
        optional: Sequence[str] = (),
        numeric: Sequence[str] = (),
        *,
        text: str | None = None,
        warns_of_unused: bool = True,
    ) -> None:
        self.path = path
        self.lines: list[int] = []
        self._numeric = numeric
        self.grid, header = _below_header(read_text(path) if text is None else text, path, required)
        self._titles = dict(zip(named := _plain_size(header, (*required, *optional)), header, strict=True))
        header = named
        rows = zip(self.grid.lines, self.grid.rows, strict=True)
        for name in set(optional) - set(header):
            for near in difflib.get_close_matches(name, set(header) - {*required, *optional}, 1, 0.8):
                raise BadInput(f"{path} has a column named {near!r}; if that means {name}, rename it so")
        names = [name for name in (*required, *optional) if name in header]
        if twice := [name for name in names if header.count(name) > 1]:
            raise BadInput(f"{path} has two columns named {twice[0]!r}; rename one")
        unused = [name for name in header if name and name not in names]
        self._columns: dict[str, list[str]] = {name: [] for name in names}
        places = [(header.index(name), self._columns[name]) for name in names]
        while not header[-1]:
            header.pop()
        for line, fields in rows:
            if fields[0].startswith("# " if fields[1:] else "#") and not any(fields[1:]):
                log.warning("%s, line %d is left out as a comment", path, line)
                continue
            if any(fields[len(header) :]):
                raise self.fault(line, "more fields than the header has; quote any that hold a separator")
            self.lines.append(line)
            for position, column in places:
                column.append(fields[position] if position < len(fields) else "")
        if not self.lines:
            raise BadInput(f"{path} has a header but no rows; add some")
        if unused and warns_of_unused:
            known = ", ".join((*required, *optional))
            log.warning("%s: %s went unused; the columns are %s", path, ", ".join(map(repr, unused)), known)

    def has(self, name: str) -> bool:
        return name in self._columns

    def texts(self, name: str, default: str | None = None) -> list[str]:
        """A column's cells. Without a default, none may be blank."""
        column = self._columns.get(name) or [""] * len(self.lines)
        if default is None and "" in column:
            raise self.fault(self.lines[column.index("")], f"the {name} is missing; fill it in")
        return [text or default for text in column] if default else column

    def parsed(self, name: str, parse: Callable[[str], T], default: str | None = None) -> list[T]:
        values = []
        for line, text in zip(self.lines, self.texts(name, default), strict=True):
            try:
                values.append(parse(text))
            except BadInput as error:
                raise self.fault(line, str(error)) from error
        return values

    def unique(self, name: str, values: list[str]) -> list[str]:
        first: dict[str, int] = {}
        for line, value in zip(self.lines, values, strict=True):
            if first.setdefault(value, line) != line:
                raise self.fault(
                    line, f"the {name} {value!r} is a duplicate of line {first[value]}; keep one of them"
                )
        return values

    def amounts(
        self, name: str, most: float, *, whole: bool = False, default: str | None = None
    ) -> list[float]:
        """Numbers from zero to `most`."""
        texts, marks = self.texts(name, default), self._marks
        if not marks and not whole:
            # Spreadsheets separate with semicolons just where the comma is the decimal mark.
            has_comma = any("," in text for text in texts)
            marks = {"."} if not has_comma else {","} if self.grid.separator == ";" else marks
        values = [number(text, marks, self.path, line) for line, text in zip(self.lines, texts, strict=True)]
        for line, text, value in zip(self.lines, texts, values, strict=True):
            if not 0 <= value <= most or (whole and value % 1):
                flaw = "is negative" if value < 0 else "is too large" if value > most else "is not a number"
                flaw = "is not a whole number" if 0 <= value <= most else flaw
                raise self.fault(line, f"the {name} {text!r} {flaw}; give one from 0 to {most:,.0f}")
        return values

    def sizes(self, name: str, default: str | None = None) -> list[int]:
        """Bytes: a whole number of them, or any number with a unit, which may stand in the title."""
        texts, sizes_bytes = self.texts(name, default), []
        _, title_unit = size_title(self._titles.get(name, name))
        parts = [match.groups(title_unit) for match in map(_SIZE.fullmatch, texts) if match]
        marks = decimal_marks(digits for digits, _ in parts)
        for line, text, (digits, unit) in zip(self.lines, texts, parts, strict=True):
            scale = unit_bytes(unit)
            # Bytes have no fraction, so a mark before three digits sets the thousands apart.
            if scale == 1 and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits):
                digits = re.sub("[.,]", "", digits)
            is_plain = not marks and self.grid.separator == "," and "," not in digits
            value = number(digits, {"."} if is_plain and scale > 1 else marks, self.path, line)
            if not 0 <= value < 1e18 or (scale == 1 and value % 1):
                raise self.fault(line, f"{text!r} is not a size; write whole bytes, or like 1.5MB or 2GiB")
            sizes_bytes.append(round(value * scale))
        return sizes_bytes

    def fault(self, line: int, text: str) -> BadInput:
        return BadInput(f"{self.path}, line {line}: {text}")

    @cached_property
    def _marks(self) -> set[str]:
        return decimal_marks(text for name in self._numeric for text in self._columns.get(name, ()))


def header_candidates(text: str) -> Iterator[tuple[str, int, list[str]]]:
    """Each separator, with each line near the top and the columns that it would name."""
    top = list(islice(StringIO(text), 5 * _MOST_TITLE_ROWS))
    for separator in ",;\t|":
        for line, row in enumerate(top, 1):
            header = [column_name(cell.strip().strip('#" ')) for cell in row.split(separator)]
            if len(header) > 1 or separator == "|":
                yield separator, line, header


def _below_header(text: str, path: Path, required: Sequence[str]) -> tuple[Grid, list[str]]:
    """The header shows the separator, whatever marks the cells hold."""
    for separator, line, header in header_candidates(text):
        if set(required) <= set(_plain_size(header, required)):
            grid = Grid.of(text, path, separator=separator)
            at = grid.lines.index(line)
            return grid.after(at + 1), [column_name(cell.lstrip("# ")) for cell in grid.rows[at]]
    cause = "has no header with" if text.strip() else "is empty, and needs"
    raise BadInput(f"{path} {cause} the columns {', '.join(required)}; put them in its first row")


def size_title(title: str) -> tuple[str, str]:
    """`size_(mb)` is size and mb. With no unit it is in bytes."""
    match = _SIZE_TITLE.fullmatch(title)
    return (match[1], match[2].removesuffix("ytes")) if match else (title, "b")


def _plain_size(header: list[str], wanted: Sequence[str]) -> list[str]:
    """With `size` for a title such as `size_(mb)`, if that column is wanted."""
    is_sought = "size" in wanted and "size" not in header
    return ["size" if is_sought and size_title(title)[0] == "size" else title for title in header]


@cache
def unit_bytes(unit: str) -> int:
    return parse_size(f"1{unit}")


def column_name(title: str) -> str:
    return re.sub(r"[\s-]+", "_", title.lower())
