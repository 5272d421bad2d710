"""Splitting text into rows of fields."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, compress, islice
from operator import itemgetter
from pathlib import Path
from typing import Self

from emulator.traces.readers.numbers import decimal_marks, is_number
from protocol.errors import BadInput

_MOST_CELL_LINES = 20
_SEVERAL_COLUMNS = re.compile(r"(?!\d{1,3}( \d{3})+$)[-+\d.]+( +[-+\d.]+)+|a contact .*|.* CONN\b.*|CONN .*")
MISSING = frozenset(("", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", "None"))
"""How R, data frames, spreadsheets and databases write that a cell has no value."""
_DISGUISED_ID = re.compile(r"^(\d+)[.,]0$|^'([-=+@].*)")


@dataclass(frozen=True)
class Grid:
    """The rows that hold something."""

    path: Path
    separator: str | None
    """None is runs of blanks."""
    lines: Sequence[int]
    rows: list[list[str]]

    @classmethod
    def of(cls, text: str, path: Path, *, spaced: bool = False, separator: str | None = None) -> Self:
        """The separator is detected unless given. With `spaced`, it may be blanks."""
        lines = unicodedata.normalize("NFC", text).split("\n")
        return cls._of_lines(text, lines, path, separator or _separator(lines, spaced), 1)

    @classmethod
    def of_part(cls, text: str, path: Path, separator: str | None, first_line: int) -> Self:
        """Some of a file's lines, whose separator is known."""
        return cls._of_lines(
            text, unicodedata.normalize("NFC", text).split("\n"), path, separator, first_line
        )

    @classmethod
    def _of_lines(
        cls, text: str, lines: list[str], path: Path, separator: str | None, first_line: int
    ) -> Self:
        if separator is None and '"' not in text:
            rows = list(map(str.split, lines))
        elif separator and not re.search(r'["\s]', text.replace("\n", "").replace(separator, "")):
            rows = [line.split(separator) for line in lines]
        else:
            rows = list(_split(lines, separator, path, first_line))
        if lines[0].lower().startswith("sep="):
            rows[0] = []
        return cls(path, separator, range(first_line, first_line + len(rows)), rows).where(
            list(map(any, rows))
        )

    def where(self, keep: Sequence[object]) -> Self:
        if all(keep):
            return self
        return type(self)(
            self.path, self.separator, list(compress(self.lines, keep)), list(compress(self.rows, keep))
        )

    def after(self, count: int) -> Self:
        return type(self)(self.path, self.separator, self.lines[count:], self.rows[count:])

    def column(self, at: int) -> list[str]:
        try:
            return list(map(itemgetter(at), self.rows))
        except IndexError:
            return [row[at] if at < len(row) else "" for row in self.rows]

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that any of its numbers show."""
        return decimal_marks(filter(is_number, set(chain.from_iterable(self.rows))))

    def fault(self, row: int, text: str) -> BadInput:
        return BadInput(f"{self.path}, line {self.lines[row]}: {text}")


def node_ids(texts: list[str]) -> list[str]:
    """A data frame writes the id 7 as 7.0, and an apostrophe keeps a spreadsheet from running one."""
    plain = {text: _DISGUISED_ID.sub(r"\1\2", text) for text in set(texts)}
    return list(map(plain.__getitem__, texts))


def _split(lines: list[str], separator: str | None, path: Path, first_line: int) -> Iterator[list[str]]:
    """A row for each line. One that goes on from the line before is empty."""
    numbered = enumerate(lines, first_line)
    for number, line in numbered:
        if separator is None:
            yield [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]
        elif '"' not in line or line.startswith(("# ", "% ")):
            yield [field.strip() for field in line.split(separator)]
        else:
            parts = [line]
            # A quoted cell may hold line breaks. They are read as spaces.
            while _is_open(" ".join(parts), separator):
                if len(parts) > _MOST_CELL_LINES or (more := next(numbered, None)) is None:
                    raise BadInput(f"{path}, line {number}: a quote is opened and never closed; close it")
                parts.append(more[1])
            yield [field.strip() for field in _split_quoted(" ".join(parts), separator, path, number)]
            yield from ([] for _ in parts[1:])


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%"))


def top_of(text: str, count: int) -> str:
    """Its first lines, without copying the rest."""
    end = -1
    for _ in range(count):
        if (end := text.find("\n", end + 1)) < 0:
            return text
    return text[: end + 1]


def title_words(title: str) -> list[str]:
    """`startTime (ms)` is start, time and ms."""
    return re.findall(r"[a-z]+|\d+", re.sub("(?<=[a-z])(?=[A-Z])", " ", title).lower())


def _separator(lines: list[str], spaced: bool) -> str | None:
    sample = list(islice((line for line in lines if line.strip() and not is_comment(line)), 200))

    def share(mark: str) -> float:
        return sum(mark in line for line in sample) / max(1, len(sample))

    blank_separated = sum(len(line.split()) >= 3 and len(re.findall("[,;|]", line)) < 2 for line in sample)
    if spaced and 2 * blank_separated >= len(sample):
        return "\t" if share("\t") >= 0.5 and _needs_tabs(lines) else None
    # A decimal comma may stand beside any other separator, so the comma comes last.
    return next((mark for mark in "\t;|" if share(mark) >= 0.5), None) or max(",\t;|", key=share)


def _needs_tabs(lines: list[str]) -> bool:
    """Whether cells hold spaces or are blank. Otherwise tabs may just line up columns, as spaces do."""
    rows = [line.split("\t") for line in lines[:: len(lines) // 5000 + 1] if "\t" in line.strip()]
    spaced = [cell for row in rows for cell in map(str.strip, row) if " " in cell]
    if not rows or 2 * sum(len(row) < 3 for row in rows) > len(rows):
        return False
    if spaced:
        return 2 * sum(bool(_SEVERAL_COLUMNS.fullmatch(cell)) for cell in spaced) < len(rows)
    is_even = len(set(map(len, rows))) == 1
    return is_even and all(map(any, zip(*rows, strict=True))) and not all(map(all, rows))


def _is_open(text: str, separator: str) -> bool:
    mark = re.escape(separator)
    return not re.fullmatch(rf'(?:(?: *"(?:[^"]|"")*+"[^{mark}]*|(?! *")[^{mark}]*+)(?:{mark}|$))*+', text)


def _split_quoted(line: str, separator: str, path: Path, number: int) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise BadInput(f"{path}, line {number}: {error}; check its quotes") from error
