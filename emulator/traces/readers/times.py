"""Columns of times and durations: numbers in some unit, dates, or readings of a clock."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from coordinator.planning.arrays import Floats
from emulator.traces.readers.numbers import decimal_marks, number
from protocol.errors import BadInput
from protocol.units import DAY_S

UNITS_S = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "h": 3600.0, "d": DAY_S}
MAX_TIME_S = 1e11

_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?")
_ISO = re.compile(r"\d{4}([-/])\d\d?\1\d\d?")
_PACKED = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)T?([0-2]\d[0-5]\d[0-5]\dZ?)")
_LOCAL = re.compile(
    r"(\d\d?)([./-])(\d\d?)\2(\d{4})(?:,? +(\d+):(\d\d)(?::(\d\d))? *([ap]m)?)?", re.IGNORECASE
)


def is_time(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?", text)) or is_written_out(text)


def is_written_out(text: str) -> bool:
    """A date or a clock reading, which has no unit to guess."""
    return bool(
        _ISO.match(text) or _LOCAL.fullmatch(text) or _CLOCK.fullmatch(text) or _PACKED.fullmatch(text)
    )


def unix_unit(values: Floats) -> str:
    """Only a count since 1970 shows its unit, by its size."""
    size = float(np.median(np.abs(values)))
    return "ns" if size > 1e17 else "us" if size > 1e14 else "ms" if size > MAX_TIME_S else "s"


def read_times(texts: Sequence[str], lines: Sequence[int], path: Path, *, whole: bool = False) -> Floats:
    """Numbers as they stand, and anything else in seconds. With `whole`, 1.020 is ambiguous."""
    if "".join(texts).isdecimal() and not _PACKED.fullmatch(texts[0]):
        with suppress(ValueError):
            return np.array(list(map(float, texts)))
    if is_written_out(texts[0]):
        is_day_first = _is_day_first(texts, lines, path)
        values = [_written_s(text, is_day_first) for text in texts]
    else:
        marks = decimal_marks(texts)
        if not marks and not whole and not any("," in text for text in texts):
            marks = {"."}
        values = [number(text, marks, path, line) for line, text in zip(lines, texts, strict=True)]
    for line, text, value in zip(lines, texts, values, strict=True):
        if not abs(value) < MAX_TIME_S / UNITS_S["ns"]:
            flaw = f"{text!r} is not a time" if text else "a time is missing"
            raise BadInput(f"{path}, line {line}: {flaw}; write all as numbers, or all like 2024-03-01 14:30")
    return np.array(values)


def _is_day_first(texts: Sequence[str], lines: Sequence[int], path: Path) -> bool:
    dates = [
        (line, match) for line, text in zip(lines, texts, strict=True) if (match := _LOCAL.fullmatch(text))
    ]
    is_day_first = any(int(match[1]) > 12 or match[2] == "." for _, match in dates)
    if dates and not is_day_first and not any(int(match[3]) > 12 for _, match in dates):
        line, match = dates[0]
        raise BadInput(
            f"{path}, line {line}: {match[0]!r} may begin with its day or its month; write it like 2024-03-01"
        )
    return is_day_first


def _written_s(text: str, is_day_first: bool) -> float:
    """A date with no zone is taken as UTC."""
    if clock := _CLOCK.fullmatch(text):
        parts = (float(part.replace(",", ".")) for part in clock.groups("0"))
        return sum(part * UNITS_S[unit] for part, unit in zip(parts, "dhms", strict=True))
    try:
        if local := _LOCAL.fullmatch(text):
            first, _, second, year, hour, minute, seconds, half = local.groups("0")
            day, month = (first, second) if is_day_first else (second, first)
            hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half.lower() == "pm")
            moment = datetime(int(year), int(month), int(day), hours, int(minute), int(seconds))
        elif packed := _PACKED.fullmatch(text):
            moment = datetime.fromisoformat("T".join(packed.groups()))
        elif _ISO.match(text):
            padded = re.sub(r"(?<=[-/ ])(\d)(?=[-/ :]|$)", r"0\1", text.removesuffix(" UTC"))
            moment = datetime.fromisoformat(padded.replace("/", "-"))
        else:
            return math.nan
    except ValueError:
        return math.nan
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
