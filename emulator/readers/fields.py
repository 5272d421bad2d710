"""Splitting rows into fields, and reading numbers from them."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from machine.text import read_text
from protocol.errors import BadInput

_MAX_TIME_S = 1e11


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
            fields = line.split()
        elif '"' in line:
            fields = [field.strip() for field in _split_quoted(line, separator, path, number)]
        else:
            fields = [field.strip() for field in line.split(separator)]
        if any(fields) and not (_is_comment(line) and spaced) and not line.lower().startswith("sep="):
            yield Row(number, fields)


def seconds(text: str, path: Path, line: int) -> float:
    """A time. A decimal comma is understood, unless it could as well be a thousands separator."""
    try:
        value = float(text)
    except ValueError:
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
            raise BadInput(
                f"{path}, line {line}: {text!r} may have a decimal comma or a thousands separator; "
                "write times with a decimal point and no separator"
            ) from None
        value = float(text.replace(",", ".")) if re.fullmatch(r"-?\d+,\d+", text) else math.nan
    if not abs(value) < _MAX_TIME_S:
        raise BadInput(f"{path}, line {line}: {text!r} is not a time; write it as a number of seconds")
    return value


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
