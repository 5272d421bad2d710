"""Which columns of a table of positions hold the node, the time and the coordinates."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from emulator.traces.readers.assumptions import STEP_WORDS
from emulator.traces.readers.contacts.contact_file import MOST_HEADING_ROWS
from emulator.traces.readers.contacts.with_header import find_header, header_of
from emulator.traces.readers.fields import Grid, is_comment, title_words
from emulator.traces.readers.numbers import is_decimal, is_number, measures
from emulator.traces.readers.positions.fixes import Pace, Units
from emulator.traces.readers.times import is_clock, is_day, is_time, is_written_out, unit_in_title
from protocol.errors import BadInput
from protocol.units import METRES

POINT = re.compile(
    r"(?:POINT ?)?[(\[]?([-+]?\d+\.\d+|(?<=\()-?\d+)[, ] ?([-+]?\d+(?:\.\d+)?)[)\]]?", re.IGNORECASE
)
_UNIX_TIME = re.compile(r"\d{9,19}([.,]\d+)?")
_OWNERS = (
    "user|node|vehicle|veh|taxi|cab|car|bus|driver|device|person|host|agent|ped|participant|subject|"
    "individual"
)
_AROUND = rf"({_OWNERS}|gps|location|loc|position|pos|coordinate|coord|center|centre|deg|degrees|dd|wgs|84)*"
_LENGTH = f"((in)?(?P<unit>{'|'.join(METRES)}))?"
_ROLES = {
    "lat": [f"{_AROUND}(lat|latitude){_AROUND}(e7)?"],
    "lon": [f"{_AROUND}(lon|lng|long|longitude){_AROUND}(e7)?"],
    "x": [f"{_AROUND}(x|easting){_AROUND}{_LENGTH}"],
    "y": [f"{_AROUND}(y|northing){_AROUND}{_LENGTH}"],
    "z": [f"{_AROUND}z{_AROUND}{_LENGTH}"],
    "point": ["latlon|latlng|lonlat|position|location|point|coordinates|geometry|geom|wkt"],
    "time": [
        "(unix|utc|gps|epoch|sim)?(t|ts|time|timestamp|datetime|epoch|when|utc)(utc|unix)?",
        f".*(time|timestamp|recordedat)|(time)?({'|'.join(STEP_WORDS)})(id)?",
    ],
    "date": ["(utc|gps)?date"],
    "id": [
        f"({_OWNERS}|object|animal|tag)(id|no|number|name|localidentifier)?|uid|mmsi|imei|plate",
        "id|identifier",
        "(track|trajectory|traj|trip|t|o)(id|name)?|name",
    ],
}
"""A title fits an earlier pattern better."""
_GEOLIFE = ("lat", "lon", "-", "-", "-", "date", "time")


@dataclass(frozen=True)
class Columns:
    """A table's titles, its own or made up for it, and what they mean."""

    layout: str
    separator: str | None
    first_line: int
    titles: tuple[str, ...]
    at: dict[str, int]
    """By role."""
    units: Units
    is_guess: bool = False
    doubts_order: bool = False
    """Whether nothing shows which is the latitude."""
    pace: Pace = "as they come"

    @property
    def time_unit(self) -> str | None:
        return unit_in_title(title_words(self.titles[self.at["time"]]))

    def scale(self, axis: str) -> float:
        """The metres, or degrees, in one of that column's numbers."""
        title = self.titles[self.at[axis]] if axis in self.at else ""
        return 1e-7 if title_words(title)[-2:] == ["e", "7"] else METRES[_length_unit(axis, title) or "m"]


def _length_unit(axis: str, title: str) -> str | None:
    match = re.fullmatch(_ROLES[axis][0], "".join(title_words(title)))
    return match["unit"] if match else None


def find_columns(top: str, path: Path, given: tuple[str, ...], *, is_alone: bool) -> Columns | None:
    """If the file, of which `top` is the first lines, is a table of positions."""
    try:
        whole = Grid.of(top, path, spaced=True)
    except BadInput:
        return None
    grid = whole.where([not is_comment(row[0]) for row in whole.rows])
    if not grid.rows:
        return None
    is_geolife = top.lower().startswith(("geolife trajectory", "oziexplorer track"))
    has_bounds = _has_bounds(grid)
    data = _data(grid.after(6 if is_geolife else has_bounds), 2)
    if given:
        return None if header_of(list(given), 0) else _titled(data, given)
    if is_geolife:
        columns = _titled(data, _GEOLIFE)
        return columns and replace(columns, layout="GeoLife")
    if has_bounds:
        columns = (
            _titled(data, ("time", "id", "x_m", "y_m", "z_m")[: len(data.rows[0])]) if data.rows else None
        )
        return columns and replace(columns, layout="The ONE's movements", pace="samples")
    if find_header(whole, MOST_HEADING_ROWS):
        return None
    for row, fields in enumerate(whole.rows[:MOST_HEADING_ROWS]):
        titles = [cell.lstrip("#% ") for cell in fields[fields[0] in ("#", "%") and not whole.separator :]]
        if columns := _titled(_data(whole.after(row + 1), 1), tuple(titles)):
            return columns
    return _guessed(data, is_alone) if data.rows else None


def _has_bounds(grid: Grid) -> bool:
    """The ONE's first line is `minTime maxTime minX maxX minY maxY`, and perhaps the same of z."""
    first, widths = list(filter(None, grid.rows[0])), {len(list(filter(None, row))) for row in grid.rows[1:3]}
    return (
        len(first) in (6, 8)
        and all(map(is_number, first))
        and widths in ({4}, {5})
        and "CONN" not in grid.rows[1]
    )


def _data(grid: Grid, least: int) -> Grid:
    """From the first row that holds so many numbers or times."""
    for row, fields in enumerate(grid.rows):
        count = sum(map(is_time, fields)) + 2 * any(map(POINT.fullmatch, fields))
        if count >= least and not is_comment(fields[0]):
            rest = grid.after(row)
            return rest.where([not is_comment(fields[0]) for fields in rest.rows])
    return grid.after(len(grid.rows))


def _titled(data: Grid, titles: tuple[str, ...]) -> Columns | None:
    at, first = _roles(titles), data.rows[0] if data.rows else []
    time_at = at.get("time", at.get("date"))
    if time_at is None or not first:
        return None
    pair = first[time_at : time_at + 2]
    if len(first) > len(titles) and len(pair) == 2 and is_day(pair[0]) and is_clock(pair[1]):
        return _titled(data, (*titles[:time_at], "date", "time", *titles[time_at + 1 :]))
    date_at = at.pop("date", None)
    at["time"] = time_at
    if date_at not in (None, time_at) and any(map(is_clock, pair[:1])):
        at["date"] = date_at or 0
    kept: dict[str, int] = {role: at[role] for role in ("time", "date", "id") if role in at}
    columns = Columns("positions", data.separator, data.lines[0], titles, kept, "degrees")
    if titles[time_at] == "timestep_time":  # SUMO's FCD, as CSV.
        columns = replace(columns, pace="every step")
    if "lat" in at and "lon" in at:
        return replace(columns, at=kept | {"x": at["lon"], "y": at["lat"]})
    if "x" in at and "y" in at:
        is_sure = _length_unit("x", titles[at["x"]]) is not None
        units: Units = "metres" if is_sure else "metres, unless they look like degrees"
        return replace(columns, at=kept | {axis: at[axis] for axis in "xyz" if axis in at}, units=units)
    if "point" in at and (
        points := [match for cell in data.column(at["point"]) if (match := POINT.fullmatch(cell))]
    ):
        name = "".join(title_words(titles[at["point"]]))
        is_lon_first = _is_lon_first(*([match[axis] for match in points] for axis in (1, 2)))
        doubts_order = is_lon_first is None and not name.startswith(("lat", "lon"))
        if is_lon_first is None:
            is_lon_first = name in ("lonlat", "geometry", "geom", "wkt")
        kept["lonlat" if is_lon_first else "latlon"] = at["point"]
        return replace(columns, at=kept, doubts_order=doubts_order)
    return None


def _roles(titles: tuple[str, ...]) -> dict[str, int]:
    words = list(map(title_words, titles))
    names = ["".join(one[:-1] if unit_in_title(one) else one) for one in words]
    at: dict[str, int] = {}
    for role, patterns in _ROLES.items():
        fits = (
            place
            for pattern in patterns
            for place, name in enumerate(names)
            if len(name) < 60 and re.fullmatch(pattern, name) and place not in at.values()
        )
        if (place := next(fits, None)) is not None:
            at[role] = place
    return at


def _guessed(data: Grid, is_alone: bool) -> Columns | None:
    """With no header, a table needs dates or Unix times, and two columns of degrees side by side."""
    cells = [[cell for cell in data.column(at) if cell] or [""] for at in range(len(data.rows[0]))]
    titles, doubts_order = [""] * len(cells), False
    if times := [at for at, column in enumerate(cells) if _are_times(column)]:
        titles[times[0]] = "time"
        if is_day(cells[times[0]][0]) and any(is_clock(column[0]) for column in cells[times[0] + 1 :][:1]):
            titles[times[0] : times[0] + 2] = "date", "time"
    for at, column in enumerate(cells):
        if column[0].upper().startswith("POINT"):
            titles[at] = "position"
            break
        if at and _are_degrees(cells[at - 1]) and _are_degrees(column):
            is_lon_first = _is_lon_first(cells[at - 1], column)
            titles[at - 1 : at + 1], doubts_order = (
                ("lon", "lat") if is_lon_first else ("lat", "lon"),
                is_lon_first is None,
            )
            break
    # After the coordinates come flags, speeds and heights, more often than ids.
    place = next((at for at, title in enumerate(titles) if title in ("lat", "lon", "position")), 0)
    for at, column in enumerate(cells):
        could_be_id = not titles[at] and not any(map(is_decimal, column))
        if could_be_id and (at < place or (is_alone and not set(column) <= {"0", "1"})):
            titles[at] = "id"
            break
    columns = _titled(data, tuple(titles))
    doubts_order = doubts_order or bool(columns and columns.doubts_order)
    return columns and replace(columns, units="degrees, by a guess", is_guess=True, doubts_order=doubts_order)


def _are_times(cells: list[str]) -> bool:
    return _most([is_written_out(cell) or bool(_UNIX_TIME.fullmatch(cell)) for cell in cells])


def _are_degrees(cells: list[str]) -> bool:
    return _most([bool(re.fullmatch(r"[-+]?(1[0-7]\d|\d?\d)[.,]\d{3,}", cell)) for cell in cells])


def _is_lon_first(firsts: list[str], seconds: list[str]) -> bool | None:
    """Only a longitude goes past 90."""
    is_first, is_second = (
        _most((abs(measures(cells, Path(), range(len(cells)))) > 90).tolist()) for cells in (firsts, seconds)
    )
    return None if is_first == is_second else is_first


def _most(flags: list[bool]) -> bool:
    return 2 * sum(flags) > len(flags)
