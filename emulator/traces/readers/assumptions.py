"""The user's overrides for reading a trace, and a note of each guess."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from coordinator.planning.arrays import Floats
from emulator.traces.readers.fields import Grid, title_words
from emulator.traces.readers.times import (
    MAX_TIME_S,
    SPREADSHEET_1970,
    UNITS_S,
    day_in_name_s,
    is_written_out,
    read_times,
    unix_unit,
)
from protocol.errors import BadInput
from protocol.units import DAY_S, show_count

STEP_WORDS = ("step", "slot", "frame", "tick")
_UNIT_NAMES = {"ns": "nanoseconds", "us": "microseconds", "ms": "milliseconds", "s": "seconds"}
_BRIEF_S = 10
_SPREADSHEET_DAYS = (30_000, 60_000)
"""From 1982 to 2064."""


@dataclass(frozen=True)
class Overrides:
    """What the user says of a trace. The rest is detected."""

    layout: str | None = None
    columns: tuple[str, ...] = ()
    """Titles, in place of any header."""
    unit_s: float | None = None
    sample_s: float | None = None
    range_m: float | None = None
    min_rssi_dbm: float | None = None
    max_gap_s: float | None = None

    def options(self) -> list[str]:
        """The names of those that are set, but for the layout, which always has an effect."""
        values = {
            "columns": self.columns or None,
            "time-unit": self.unit_s,
            "sample": self.sample_s,
            "range": self.range_m,
            "min-rssi": self.min_rssi_dbm,
            "max-gap": self.max_gap_s,
        }
        return [name for name, value in values.items() if value is not None]


@dataclass
class Assumptions:
    """What the reader of one trace was told, assumed, left out and doubted."""

    given: Overrides
    assumed: dict[str, None] = field(default_factory=dict)
    left_out: Counter[str] = field(default_factory=Counter)
    warnings: dict[str, None] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)
    """The options that had an effect."""
    _unit_s: float | None = None
    _has_spreadsheet_dates: bool = False

    def assume(self, text: str) -> None:
        self.assumed[text] = None

    def warn(self, text: str) -> None:
        self.warnings[text] = None

    def without(self, grid: Grid, drop: list[bool], what: str) -> Grid:
        self.left_out[what] += sum(drop)
        return grid.where([not one for one in drop]) if any(drop) else grid

    def unused_columns(self, titles: Sequence[str], used: Iterable[int | None]) -> str:
        """Warn of the others, and return their names. One with no title is a data frame's index."""
        places = set(range(len(titles))) - set(used)
        names = ", ".join(repr(titles[at]) for at in sorted(places) if titles[at] not in ("", "-"))
        if names:
            self.warn(f"{names} went unused")
        return names

    def unused_places(self, places: Sequence[int]) -> None:
        if places:
            numbers = ", ".join(str(at + 1) for at in places[:10])
            self.warn(f"column{'s' * (len(places) > 1)} {numbers} went unused; see --columns")

    def passed_over(self, names: Sequence[str]) -> None:
        if names:
            shown = ", ".join(names[:3]) + (", and more" if len(names) > 3 else "")
            self.warn(f"passed over {show_count(len(names), 'file')} of another kind: {shown}")

    def check_steps(self, title: str, times_s: Floats) -> None:
        """A column of steps counts them one by one."""
        is_step = "".join(title_words(title)).removesuffix("s").endswith(STEP_WORDS)
        if is_step and self.given.unit_s is None and 1 in np.diff(np.unique(times_s[:100_000])):
            self.warn(
                f"each {title!r} is read as a second; if it is not, give its length, like --time-unit 5min"
            )

    def seconds(
        self, grid: Grid, texts: list[str], unit: str | None = None, *, whole: bool = False
    ) -> Floats:
        """`unit` is what a header says. The first column of numbers settles it for those that say nothing."""
        values = read_times(texts, grid.lines, grid.path, whole=whole, grid=grid)
        if is_written_out(texts[0]):
            self.assume("dates with no zone are in UTC")
            return values
        scale = UNITS_S[unit] if unit else self._settled_unit_s(values)
        if self._has_spreadsheet_dates and not unit:
            is_date = values > _SPREADSHEET_DAYS[0]
            if not is_date.any() and values.max() >= 1:
                raise BadInput(
                    f"{grid.path} does not say its durations' unit; title them like `duration (s)`"
                )
            values = ((values - SPREADSHEET_1970 * is_date) * DAY_S).round()
        else:
            # Dividing keeps whole milliseconds exact, so that contacts that touch still do.
            values = values * scale if scale >= 1 else values / round(1 / scale, 6)
        for row in np.flatnonzero(np.abs(values) >= MAX_TIME_S)[:1].tolist():
            raise grid.fault(row, f"{texts[row]!r} is too far off for a time; check it, or set --time-unit")
        return values

    def lengths_s(self, grid: Grid, at: int, unit: str | None, start_unit: str | None) -> Floats:
        """Durations with no unit of their own take the starts', though phones often log them in seconds."""
        texts = grid.column(at)
        lengths_s = self.seconds(grid, texts, unit or start_unit)
        is_fine = (UNITS_S[start_unit] if start_unit else self._unit_s or 1) < 1
        if is_fine and not unit and not is_written_out(texts[0]) and np.median(lengths_s) < _BRIEF_S:
            self.warn(
                f"durations are read in the starts' unit, so most are under {_BRIEF_S} s; "
                "if they are seconds, title them `duration (s)`"
            )
        return lengths_s

    def midnights_s(self, names: list[str], first_s: float, last_s: float) -> list[float] | None:
        """What to add to each file's times, if all lie within a day and the names say which."""
        days_s = [day_s for name in names if (day_s := day_in_name_s(name)) is not None]
        if len(days_s) < len(names) or len(set(days_s)) < 2 or not 0 <= first_s <= last_s <= DAY_S:
            return None
        self.warn("each file's times are read from the midnight of the day in its name")
        return days_s

    def notes(self, path: Path, layout: str) -> tuple[str, ...]:
        idle = [name for name in self.given.options() if name not in self.used]
        texts = (
            *(f"left out {show_count(count, what)}" for what, count in self.left_out.items() if count),
            *self.warnings,
            *(f"--{name} has no effect on this trace, which is read as {layout}" for name in idle),
        )
        return tuple(f"{path.name}: {text}" for text in texts)

    def _settled_unit_s(self, values: Floats) -> float:
        if self.given.unit_s:
            self.used.add("time-unit")
            return self.given.unit_s
        if self._unit_s is None:
            unit = unix_unit(values)
            self._unit_s, self._has_spreadsheet_dates = UNITS_S[unit], self._are_spreadsheet_dates(values)
            name = "a spreadsheet's days" if self._has_spreadsheet_dates else _UNIT_NAMES[unit]
            self.assume(f"times are in {name} (--time-unit)")
        return self._unit_s

    def _are_spreadsheet_dates(self, values: Floats) -> bool:
        """They are, if their long fractions are whole seconds of a day. Short ones leave a doubt."""
        low, high = _SPREADSHEET_DAYS
        if not (low < values.min() <= values.max() < min(high, values.min() + 1000) and (values % 1).any()):
            return False
        in_s = values * DAY_S
        are_dates = bool((values != values.round(4)).any() and (abs(in_s - in_s.round()) < 0.05).all())
        how = "and are read so; if they are seconds" if are_dates else "but are read as seconds; if they are"
        self.warn(
            f"times such as {values[0]:.11g} look like spreadsheet dates, {how}, "
            f"give --time-unit {'s' if are_dates else 'd'}"
        )
        return are_dates
