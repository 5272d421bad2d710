"""Durations, sizes, speeds and distances, as people write and read them."""

import re

from protocol.errors import BadInput

MINUTE_S = 60.0
HOUR_S = 3_600.0
DAY_S = 86_400.0

_SECONDS = {
    name: unit_s
    for unit_s, names in (
        (0.001, "ms msec msecs millisecond milliseconds"),
        (1.0, "s sec secs second seconds"),
        (MINUTE_S, "m min mins minute minutes"),
        (HOUR_S, "h hr hrs hour hours"),
        (DAY_S, "d day days"),
        (7 * DAY_S, "w wk wks week weeks"),
    )
    for name in names.split()
}
METRES = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0),
    "cm": 0.01,
    "km": 1000.0,
    "ft": 0.3048,
    "feet": 0.3048,
}
_BYTES: dict[str, int] = {
    "b": 1,
    **{f"{prefix}{end}": 1000**power for power, prefix in enumerate("kmgt", 1) for end in ("b", "")},
    **{f"{prefix}ib": 1024**power for power, prefix in enumerate("kmgt", 1)},
}
_TERM = r"(\d{1,15}(?:\.\d+)?|\.\d+)\s*([a-z]+)\s*"
_SPEED = re.compile(
    r"(\d{1,15}(?:\.\d+)?|\.\d+)\s*([kmgt]i?)?(bits?|bytes?|b)?\s*(/\s*s(?:ec)?|ps)?",
    re.IGNORECASE | re.ASCII,
)


def parse_duration(text: str) -> float:
    """Seconds in `90s`, `1h30m` or `2 days`. Only zero may go without a unit."""
    cleaned = text.strip().lower()
    if cleaned == "0":
        return 0.0
    terms = re.findall(_TERM, cleaned)
    if not re.fullmatch(f"(?:{_TERM})+", cleaned) or any(unit not in _SECONDS for _, unit in terms):
        raise BadInput(f"{text!r} is not a duration; write it like 90s, 20m, 96h or 14d")
    return sum(float(number) * _SECONDS[unit] for number, unit in terms)


def parse_size(text: str) -> int:
    """Bytes in `500MB` or `2GiB`. A bare number is bytes."""
    cleaned = text.strip().lower()
    match = re.fullmatch(_TERM, cleaned + "b" if cleaned.isdigit() else cleaned)
    if not match or match[2] not in _BYTES:
        raise BadInput(f"{text!r} is not a size; write it like 500MB or 2GiB")
    return round(float(match[1]) * _BYTES[match[2]])


def parse_speed(text: str) -> float:
    """Bytes a second in `2.5MB` or `625kB/s`, or in bits: `20Mb/s`, `20Mbps` or `20Mbit/s`."""
    match = _SPEED.fullmatch(text.strip())
    if not match:
        raise BadInput(f"{text!r} is not a speed; write it like 2.5MB/s, or in bits like 20Mbit/s")
    number, prefix, unit, per_second = match.groups("")
    if prefix + unit + per_second in ("mb/s", "gb/s") or unit + per_second == "BPS":
        raise BadInput(f"{text!r} may be bits or bytes; write it like 20Mbit/s or 2.5MB/s")
    # A size may be written in any case, so a bare `2mb` is bytes.
    is_bits = unit.lower().startswith("bit") or (unit == "b" and (per_second or prefix[:1].isupper()))
    speed = parse_size(f"{number}{prefix}b") // (8 if is_bits else 1)
    if speed < 1000:
        raise BadInput(f"{text!r} is too slow to move a segment; give bytes a second, from 1kB")
    return speed


def parse_distance(text: str) -> float:
    """Metres in `50m` or `0.2km`. A bare number is metres."""
    cleaned = text.strip().lower()
    match = re.fullmatch(_TERM, cleaned if cleaned[-1:].isalpha() else f"{cleaned}m")
    if not match or match[2] not in METRES:
        raise BadInput(f"{text!r} is not a distance; write it like 50, 50m or 0.2km")
    return float(match[1]) * METRES[match[2]]


def show_size(size_bytes: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size_bytes >= scale * 0.99995:
            return f"{size_bytes / scale:.1f} {unit}"
    return f"{size_bytes:.0f} B"


def show_duration(duration_s: float) -> str:
    for unit, scale in (("d", DAY_S), ("h", HOUR_S), ("m", MINUTE_S)):
        if duration_s >= 2 * scale:
            return f"{duration_s / scale:.1f}".removesuffix(".0") + unit
    return f"{duration_s:.0f}s"


def show_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
