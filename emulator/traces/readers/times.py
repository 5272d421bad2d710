"""Columns of times and durations: numbers in some unit, dates, or readings of a clock."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import repeat
from operator import sub
from pathlib import Path

import numpy as np

from coordinator.planning.arrays import Floats
from emulator.traces.readers.fields import Grid
from emulator.traces.readers.numbers import decimal_marks, is_number, numbers
from protocol.errors import BadInput
from protocol.units import DAY_S, parse_duration

UNITS_S = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "h": 3600.0, "d": DAY_S}
MAX_TIME_S = 1e11
SPREADSHEET_1970 = 25_569
"""Spreadsheets count days from the end of 1899."""
DATE_IN_NAME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?(0[1-9]|1[0-2])[-_.]?([0-2]\d|3[01])"
    r"(?:[T_ -]?\d\d(?:[-:_]?\d\d){1,2})?(?!\d)"
)

_DAY_IN_NAME = re.compile(r"day[-_ ]?(\d{1,4})(?!\d)", re.IGNORECASE)
_TITLE_UNITS = {
    **dict.fromkeys(("ms", "msec", "msecs", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), "m"),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), "h"),
    "us": "us",
    "ns": "ns",
    "days": "d",
}
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?")
_ISO = re.compile(r"\d{4}([-/])\d\d?\1\d\d?")
_PACKED = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)T?([0-2]\d[0-5]\d[0-5]\dZ?)")
_LOCAL = re.compile(
    r"(\d\d?)([./-])(\d\d?)\2(\d{4})(?:,? +(\d+):(\d\d)(?::(\d\d))? *([ap]m)?)?", re.IGNORECASE
)


def is_time(text: str) -> bool:
    return is_number(text) or is_written_out(text)


def is_written_out(text: str) -> bool:
    """A date or a clock reading, which has no unit to guess."""
    return bool(
        _ISO.match(text) or _LOCAL.fullmatch(text) or _CLOCK.fullmatch(text) or _PACKED.fullmatch(text)
    )


def is_clock(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text))


def is_day(text: str) -> bool:
    """A date with no time of day."""
    return ":" not in text and bool(_ISO.fullmatch(text) or _LOCAL.fullmatch(text))


def day_in_name_s(name: str) -> float | None:
    """The start of the day that a name such as 2024-03-01.csv or day2.txt gives."""
    if date := DATE_IN_NAME.search(name):
        with suppress(ValueError):
            return datetime(int(date[1]), int(date[2]), int(date[3]), tzinfo=UTC).timestamp()
    day = _DAY_IN_NAME.search(name)
    return (int(day[1]) - 1) * DAY_S if day else None


def parse_unit(text: str) -> float:
    """Seconds in a unit such as `ms` or `minutes`, or in a step such as `5min`."""
    name = text.strip().lower()
    with suppress(BadInput):
        if unit_s := UNITS_S.get(name) or parse_duration(f"1{name}" if name.isalpha() else name):
            return unit_s
    raise BadInput(f"{text!r} is no unit; choose from {', '.join(UNITS_S)}, or give a step such as 5min")


def unit_in_title(words: list[str]) -> str | None:
    return _TITLE_UNITS.get(words[-1]) if len(words) > 1 else None


def unix_unit(values: Floats) -> str:
    """Only a count since 1970 shows its unit, by its size."""
    size = float(np.median(np.abs(values)))
    return "ns" if size > 1e17 else "us" if size > 1e14 else "ms" if size > MAX_TIME_S else "s"


def read_times(
    texts: Sequence[str], lines: Sequence[int], path: Path, *, whole: bool = False, grid: Grid | None = None
) -> Floats:
    """Numbers as they stand, and anything else in seconds. With `whole`, 1.020 is ambiguous.

    The rest of `grid` may show what it means.
    """
    if not is_written_out(texts[0]):
        values = numbers(texts, _marks(texts, whole, grid), path, lines)
    elif (iso_s := _iso_s(texts)) is not None:
        values = iso_s
    else:
        is_day_first = _is_day_first(texts, lines, path)
        values = np.array([_written_s(text, is_day_first) for text in texts])
    for row in np.flatnonzero(~(np.abs(values) < MAX_TIME_S / UNITS_S["ns"]))[:1].tolist():
        flaw = f"{texts[row]!r} is not a time" if texts[row] else "a time is missing"
        raise BadInput(
            f"{path}, line {lines[row]}: {flaw}; write all as numbers, or all like 2024-03-01 14:30"
        )
    return values


def _marks(texts: Sequence[str], whole: bool, grid: Grid | None) -> set[str]:
    """Empty where 1.200 may be a fraction or a thousand and more."""
    joined = "".join(texts)
    if "." not in joined and "," not in joined:
        return {"."}
    if marks := decimal_marks(texts) or (grid.marks if grid and not whole and len(grid.marks) == 1 else None):
        return marks
    # What writes 600 for 600.000 would write 1.2 for 1.200. And semicolons go with a decimal comma.
    is_mixed = any(text.isdecimal() and text.strip("0") for text in texts)
    is_padded = any("." in text and text.endswith("0") for text in texts)
    is_doubtful = whole or "," in joined or (is_mixed and is_padded) or (grid and grid.separator == ";")
    return set() if is_doubtful else {"."}


def _iso_s(texts: Sequence[str]) -> Floats | None:
    """The quick way, if all are ISO dates, and all or none have a zone."""
    with suppress(ValueError, TypeError):
        if _ISO.match(texts[0]):
            epoch = datetime(1970, 1, 1, tzinfo=datetime.fromisoformat(texts[0]).tzinfo and UTC)
            ages = map(sub, map(datetime.fromisoformat, texts), repeat(epoch))
            return np.fromiter(map(timedelta.total_seconds, ages), np.float64, len(texts))
    return None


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
