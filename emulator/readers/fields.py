"""Splitting rows into fields, and reading numbers from them."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from machine.text import read_text
from protocol.errors import BadInput

_MAX_TIME_S = 1e11
_GROUPED = {
    ",": re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
    ".": re.compile(r"[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
}


class Row(NamedTuple):
    line: int
    fields: list[str]


def read_rows(path: Path, *, spaced: bool = False) -> Iterator[Row]:
    """Rows that hold something. The separator is detected; with `spaced`, it may be runs of blanks."""
    lines = unicodedata.normalize("NFC", read_text(path)).split("\n")
    sample = [line for line in lines[:200] if line.strip() and not _is_comment(line)]
    separator = _separator(sample, spaced)
    for number, line in enumerate(lines, 1):
        if separator is None:
            fields = line.replace('"', "").split()
        elif '"' in line:
            fields = [field.strip() for field in _split_quoted(line, separator, path, number)]
        else:
            fields = [field.strip() for field in line.split(separator)]
        if any(fields) and not (_is_comment(line) and spaced) and not line.lower().startswith("sep="):
            yield Row(number, fields)


def times(rows: Sequence[Row], path: Path, *, whole: bool = False) -> list[float]:
    """Each row's first field, in seconds. The column as a whole shows which mark is its decimal one."""
    texts = [row.fields[0] for row in rows]
    marks = {
        mark for mark in ".," if any(mark in text and not _GROUPED[mark].fullmatch(text) for text in texts)
    }
    if not marks and not whole and not any("," in text for text in texts):
        marks = {"."}
    values = []
    for row, text in zip(rows, texts, strict=True):
        if (
            not marks
            and not text.isdecimal()
            and any(pattern.fullmatch(text) for pattern in _GROUPED.values())
        ):
            raise BadInput(
                f"{path}, line {row.line}: {text!r} may have a decimal mark or a thousands separator; "
                "write times with no separator, and any fraction after a point"
            )
        for mark in ".,":
            if mark not in marks and mark in text and _GROUPED[mark].fullmatch(text):
                text = text.replace(mark, "")
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = math.nan
        if not abs(value) < _MAX_TIME_S:
            raise BadInput(
                f"{path}, line {row.line}: {text!r} is not a time; write it as a number of seconds"
            )
        values.append(value)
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


def _split_quoted(line: str, separator: str, path: Path, number: int) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise BadInput(f"{path}, line {number}: {error}; check its quotes") from error
