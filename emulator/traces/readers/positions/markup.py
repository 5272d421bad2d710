"""The two layouts of positions that are XML: GPX, and SUMO's floating car data."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from xml.parsers import expat

import numpy as np

from emulator.traces.readers.assumptions import Assumptions
from emulator.traces.readers.positions.fixes import Fixes, Positions, Units
from emulator.traces.readers.positions.table import coordinates
from emulator.traces.readers.times import read_times
from protocol.errors import BadInput
from protocol.identity import DeviceId

_CHARACTERS_AT_ONCE = 2**22


@dataclass
class _Points:
    """Fixes as they are written."""

    lines: list[int] = field(default_factory=list)
    cells: list[tuple[str, str, str, str, str]] = field(default_factory=list)
    """The node, the time, x, y and z."""

    def taken(self, path: Path) -> Fixes:
        ids, times, *axes = map(list, zip(*self.cells, strict=True))
        xs, ys, zs = (coordinates(texts, path, self.lines) for texts in axes)
        fixes = Fixes.of(ids, read_times(times, self.lines, path), xs + 1j * ys, zs if zs.any() else None)
        self.lines, self.cells = [], []
        return fixes


def has_root(top: str, tag: str) -> bool:
    return top.lstrip().startswith("<") and bool(re.search(rf"<(\w+:)?{tag}[\s>/]", top))


def read_fcd(text: str, path: Path, assumptions: Assumptions) -> Positions:
    parser, points, parts, time = _parser(path), _Points(), [], ""
    vehicles: set[str] = set()

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal time
        if tag == "timestep":
            time = attributes.get("time", "")
        elif tag in ("vehicle", "person"):
            get = attributes.get
            if not (node := get("id")):
                raise BadInput(f"{path}, line {parser.CurrentLineNumber}: a {tag} has no id; give it one")
            if tag == "vehicle":
                vehicles.add(node)
            points.lines.append(parser.CurrentLineNumber)
            points.cells.append((f"{tag} {node}", time, get("x", ""), get("y", ""), get("z", "0")))
        elif tag == "container":
            assumptions.left_out["container's position"] += 1

    def name(tagged: str) -> DeviceId:
        """SUMO lets a person have a vehicle's id."""
        tag, _, node = tagged.partition(" ")
        return f"person-{node}" if tag == "person" and node in vehicles else node

    def flush() -> None:
        if points.cells:
            parts.append(points.taken(path))

    parser.StartElementHandler = start
    _parse(parser, text, path, flush)
    is_geo = re.search(r'<fcd-output\.geo value="true"', text[:100_000])
    units: Units = "degrees" if is_geo else "metres, unless they look like degrees"
    parts = [replace(part, names=list(map(name, part.names))) for part in parts]
    return Positions("SUMO's FCD", parts, units, "every step")


def read_gpx(
    text: str, path: Path, owner: DeviceId, assumptions: Assumptions, *, is_alone: bool
) -> list[Fixes]:
    """Its tracks are all `owner`'s, unless they overlap in time or it is the only file."""
    tracks = _gpx_tracks(text, path, assumptions)
    spans_s = sorted((fixes.times_s.min(), fixes.times_s.max()) for _, fixes in tracks)
    overlap = any(later[0] < early[1] for early, later in pairwise(spans_s))
    if len(tracks) < 2 or not (is_alone or overlap):
        return [replace(fixes, names=[owner]) for _, fixes in tracks]
    titles = [title or str(number) for number, (title, _) in enumerate(tracks, 1)]
    if overlap and len(set(titles)) == 1:
        titles = [f"{title} {number}" for number, title in enumerate(titles, 1)]
    assumptions.assume(
        "each track" + " that shares its file and its time with another" * (not is_alone) + " is a node"
    )
    return [
        replace(fixes, names=[title if is_alone else f"{owner}/{title}"])
        for title, (_, fixes) in zip(titles, tracks, strict=True)
    ]


def _gpx_tracks(text: str, path: Path, assumptions: Assumptions) -> list[tuple[str, Fixes]]:
    """With their names. A segment ends where reception was lost."""
    parser, points, tracks = _parser(path), _Points(), []
    tags, content, point, lasts, title = [""], list[str](), dict[str, str](), list[int](), ""

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal point
        tags.append(tag.rpartition(":")[2])
        content.clear()
        if tags[-1] == "trkpt":
            point = attributes
            point["time"] = ""

    def end(_: str) -> None:
        nonlocal title
        tag, parent = tags.pop(), tags[-1]
        if (parent, tag) == ("trkpt", "time"):
            point["time"] = "".join(content).strip()
        elif (parent, tag) == ("trk", "name"):
            title = " ".join("".join(content).split())
        elif tag == "trkpt" and point["time"]:
            points.lines.append(parser.CurrentLineNumber)
            points.cells.append(("", point["time"], point.get("lon", ""), point.get("lat", ""), "0"))
        elif tag in ("trkpt", "wpt", "rtept"):
            assumptions.left_out["untimed point" if tag == "trkpt" else "waypoint"] += 1
        elif tag == "trkseg":
            lasts.append(len(points.cells) - 1)
        elif tag == "trk":
            if count := len(points.cells):
                tracks.append((title, replace(points.taken(path), is_last=np.isin(range(count), lasts))))
            title = ""
            lasts.clear()

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = content.append
    _parse(parser, text, path, lambda: None)
    return tracks


def _parser(path: Path) -> expat.XMLParserType:
    def refuse(*_: object) -> None:
        raise BadInput(f"{path} declares XML entities, which neither GPX nor FCD has; remove them")

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = refuse
    return parser


def _parse(parser: expat.XMLParserType, text: str, path: Path, after_piece: Callable[[], None]) -> None:
    try:
        for start in range(text.find("<"), len(text), _CHARACTERS_AT_ONCE):
            parser.Parse(text[start : start + _CHARACTERS_AT_ONCE], start + _CHARACTERS_AT_ONCE >= len(text))
            after_piece()
    except expat.ExpatError as error:
        raise BadInput(
            f"{path}, line {error.lineno}: {expat.ErrorString(error.code)}; check that the XML is whole"
        ) from error
