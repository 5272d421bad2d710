"""Splitting rows into fields, and reading times and ids from them."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from emulator.readers import numbers
from machine.text import read_text
from protocol.errors import BadInput

_MAX_TIME_S = 1e11
_MOST_CELL_LINES = 20


class Row(NamedTuple):
    line: int
    fields: list[str]


def read_separated(path: Path, *, spaced: bool = False) -> tuple[str | None, Iterator[Row]]:
    """The separator, and the rows that hold something. With `spaced` it may be None: runs of blanks."""
    lines = unicodedata.normalize("NFC", read_text(path)).split("\n")
    separator = _separator([line for line in lines[:200] if line.strip() and not _is_comment(line)], spaced)
    return separator, _rows(lines, separator, path, spaced)


def _rows(lines: list[str], separator: str | None, path: Path, spaced: bool) -> Iterator[Row]:
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        if separator is None:
            fields = line.replace('"', "").split()
        elif '"' in line:
            if not spaced and _is_open(line, separator):
                line = _continued(line, numbered, separator, f"{path}, line {number}")
            fields = [field.strip() for field in _split_quoted(line, separator, path, number)]
        else:
            fields = [field.strip() for field in line.split(separator)]
        if any(fields) and not (_is_comment(line) and spaced) and not line.lower().startswith("sep="):
            yield Row(number, fields)


def times(rows: Sequence[Row], path: Path, *, whole: bool = False) -> list[float]:
    """Each row's first field, in seconds. The column as a whole shows which mark is its decimal one."""
    texts = [row.fields[0] for row in rows]
    marks = numbers.decimal_marks(texts)
    if not marks and not whole and not any("," in text for text in texts):
        marks = {"."}
    values = [numbers.number(text, marks, path, row.line) for row, text in zip(rows, texts, strict=True)]
    for row, value in zip(rows, values, strict=True):
        if not abs(value) < _MAX_TIME_S:
            raise BadInput(
                f"{path}, line {row.line}: {row.fields[0]!r} is not a time; write it as a number of seconds"
            )
    return values


def node_id(text: str) -> str:
    """A data frame writes the id 7 as 7.0."""
    return text[:-2] if text.endswith((".0", ",0")) and text[:-2].isdecimal() else text


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%"))


def _separator(sample: list[str], spaced: bool) -> str | None:
    def share(mark: str) -> float:
        return sum(mark in line for line in sample) / max(1, len(sample))

    blank_separated = sum(len(line.split()) >= 3 and len(re.findall("[,;|]", line)) < 2 for line in sample)
    if spaced and 2 * blank_separated >= len(sample):
        return None
    # A decimal comma may stand beside any other separator, so the comma comes last.
    return next((mark for mark in "\t;|" if share(mark) >= 0.5), None) or max(",\t;|", key=share)


def _is_open(text: str, separator: str) -> bool:
    mark = re.escape(separator)
    return not re.fullmatch(rf'(?:(?: *"(?:[^"]|"")*+"[^{mark}]*|(?! *")[^{mark}]*+)(?:{mark}|$))*+', text)


def _continued(text: str, more: Iterator[tuple[int, str]], separator: str, where: str) -> str:
    """A quoted cell may hold line breaks. They are read as spaces."""
    for _, line in islice(more, _MOST_CELL_LINES):
        if not _is_open(text := f"{text} {line}", separator):
            return text
    raise BadInput(f"{where}: a quote is opened and never closed; close it, or take it out")


def _split_quoted(line: str, separator: str, path: Path, number: int) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise BadInput(f"{path}, line {number}: {error}; check its quotes") from error
