"""The positions in a file or in several: their layout, whose they are, and the contacts that they make."""

import math
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path, PurePosixPath

import numpy as np

from emulator.traces.readers.assumptions import Assumptions
from emulator.traces.readers.fields import top_of
from emulator.traces.readers.positions import markup, waypoints
from emulator.traces.readers.positions.columns import Columns, find_columns
from emulator.traces.readers.positions.fixes import Fixes, Positions, tracks_of
from emulator.traces.readers.positions.table import read_table
from emulator.traces.readers.times import DATE_IN_NAME
from emulator.traces.trace import Trace
from machine.text import sole_text
from protocol.errors import BadInput
from protocol.identity import DeviceId
from protocol.units import show_count

_WHOLE_SCENARIOS: dict[str, Callable[[str, Path, Assumptions], Positions]] = {
    "ns2": waypoints.read_ns2,
    "bonnmotion": waypoints.read_bonnmotion,
    "one-paths": waypoints.read_one_paths,
    "fcd": markup.read_fcd,
}
LAYOUTS = ("positions", "gpx", *_WHOLE_SCENARIOS)
_TOP_LINES = 200
_TOP_CHARACTERS = 200_000
_FEW_NODES = 20
_TRIP = re.compile("track|traj|trip", re.IGNORECASE)


def read_positions(texts: dict[str, str], path: Path, assumptions: Assumptions) -> Trace | None:
    """None if the files hold no positions. Otherwise `texts` is used up, to make room."""
    files = _Files(texts, path, assumptions)
    layout = assumptions.given.layout
    for name in sorted(texts, key=lambda name: -len(texts[name]))[:2]:
        # The largest file says, unless it is some other XML, such as a list of the vehicles.
        if (layout := layout or files.layout_of(name)) or not texts[name].startswith("<"):
            break
    if not layout:
        return None
    positions = files.read(layout)
    tracks, range_m = tracks_of(positions, path, assumptions), assumptions.given.range_m
    found = f"{path} holds the positions of {show_count(len(tracks.names), 'node')} ({positions.layout})"
    if len(tracks.names) < 2:
        raise BadInput(
            f"{found}, and no contacts; give --range, with a folder or archive that has a file for each "
            "vehicle, or with a file of several nodes"
        )
    if len(tracks.names) > _FEW_NODES and len(tracks.nodes) < 1.1 * len(tracks.names):
        raise BadInput(
            f"{found}, but only one of each, as a list of trips or places would; if a column says whose "
            "they are, name it, like --columns=-,id,time,lat,lon"
        )
    if range_m is None:
        raise BadInput(f"{found}, not contacts; give the radios' reach in metres, like --range 50")
    if not tracks.times_s.max() > tracks.times_s.min():
        raise BadInput(f"{found}, but all at one time; give each a last position too, at the trace's end")
    assumptions.used.add("range")
    if not (trace := tracks.trace(range_m, positions.layout)).meetings:
        raise BadInput(f"{found}, but no two are ever within {range_m:g} m; raise --range or --max-gap")
    return trace


class _Files:
    def __init__(self, texts: dict[str, str], path: Path, assumptions: Assumptions) -> None:
        self._texts, self._path, self._assumptions = texts, path, assumptions
        self._is_alone = len(texts) == 1

    def layout_of(self, name: str) -> str | None:
        top = self._top(name, _TOP_LINES)
        for layout, tag in (("gpx", "gpx"), ("fcd", "fcd-export")):
            if markup.has_root(self._texts[name][:_TOP_CHARACTERS], tag):
                return layout
        if not self._assumptions.given.columns:
            if waypoints.is_ns2(top):
                return "ns2"
            if waypoints.is_one_paths(top):
                return "one-paths"
            if waypoints.is_bonnmotion(top, name):
                return "bonnmotion"
        return "positions" if self._columns(name, _TOP_LINES) else None

    def read(self, layout: str) -> Positions:
        if layout == "positions":
            return self._tables()
        names = [name for name in self._texts if self._is_alone or self.layout_of(name) == layout]
        if not names:
            raise BadInput(f"{self._path} has no file in the layout {layout}; leave out --layout")
        self._pass_over(names)
        if layout != "gpx":
            text = sole_text({name: self._texts.pop(name) for name in names}, self._path)
            return _WHOLE_SCENARIOS[layout](text, self._where(names[0]), self._assumptions)
        parts: list[Fixes] = []
        for name, owner in self._owners(names).items():
            text = self._texts.pop(name)
            parts += markup.read_gpx(
                text, self._where(name), owner, self._assumptions, is_alone=len(names) == 1
            )
        return Positions("GPX", parts, "degrees", "as they come")

    def _tables(self) -> Positions:
        texts, assumptions = self._texts, self._assumptions
        tables: dict[str, Columns] = {}
        main: Columns | None = None
        for name in sorted(texts, key=lambda name: -len(texts[name])):
            columns: Columns | None
            if main and main.is_guess and self._is_like(name, main):
                # One guess holds for all, since a short file may not show what a long one does.
                columns = replace(main, first_line=1)
            else:
                columns = self._columns(name, _TOP_LINES // 5 if main else _TOP_LINES)
                main = main or columns
            if main and columns and columns.units[:6] == main.units[:6]:
                tables[name] = columns
        if main is None:
            raise BadInput(f"{self._path} has no columns of positions; name them, like --columns time,id,x,y")
        self._pass_over(list(tables))
        by_file: dict[str, list[Fixes]] = {}
        owners = self._owners(sorted(tables), is_used="id" not in main.at)
        for name, owner in owners.items():
            text, where = texts.pop(name), self._where(name)
            by_file[name] = read_table(
                text, where, tables[name], None if self._is_alone else owner, assumptions
            )
            assumptions.unused_columns(tables[name].titles, tables[name].at.values())
        parts = _on_their_days(by_file, assumptions)
        id_title = main.titles[main.at["id"]] if "id" in main.at else ""
        if _TRIP.match(id_title) and _share_ids_at_once(by_file):
            assumptions.warn(f"files have the same {id_title!r} at the same time, so each file is a node")
            parts = [
                replace(part, names=[owners[name]], nodes=np.zeros_like(part.nodes))
                for name, own in by_file.items()
                for part in own
            ]
        assumptions.used.add("columns")
        if main.is_guess:
            assumptions.assume(
                f"the columns are {','.join(title or '-' for title in main.titles)} (--columns)"
            )
            assumptions.unused_places([at for at, title in enumerate(main.titles) if not title])
        if main.doubts_order:
            first, other = ("longitude", "latlon") if "lonlat" in main.at else ("latitude", "lon,lat")
            other = "lonlat" if "latlon" in main.at else other
            assumptions.warn(f"the {first} is taken to come first; if it does not, say {other} in --columns")
        kind = "x and y" if main.units.startswith("metres") else "latitude and longitude"
        return Positions(kind if main.layout == "positions" else main.layout, parts, main.units, main.pace)

    def _is_like(self, name: str, main: Columns) -> bool:
        cells = top_of(self._texts[name], 1).rstrip("\n").split(main.separator)
        return len(cells) == len(main.titles) and cells[main.at["time"]][:1].isdecimal()

    def _pass_over(self, kept: list[str]) -> None:
        others = sorted(self._texts.keys() - set(kept))
        self._assumptions.left_out["empty file"] += sum(not self._texts[name].strip() for name in others)
        self._assumptions.passed_over([name for name in others if self._texts[name].strip()])

    def _owners(self, names: list[str], *, is_used: bool = True) -> dict[str, DeviceId]:
        """A file's node is its path, less any date and the folders that all files have in common."""
        paths = [PurePosixPath(name).with_suffix("").parts for name in names]
        owners = _told_apart([[DATE_IN_NAME.sub("", part).strip("-_. ") for part in one] for one in paths])
        if len(set(owners)) < 2 or "" in owners:
            owners = _told_apart(list(map(list, paths)))
        if is_used and len(names) > 1:
            self._assumptions.assume(f"files are nodes by their names, so that {names[0]} is {owners[0]}")
        return {name: owner or PurePosixPath(name).stem for name, owner in zip(names, owners, strict=True)}

    def _columns(self, name: str, lines: int) -> Columns | None:
        given = self._assumptions.given.columns
        return find_columns(self._top(name, lines), self._where(name), given, is_alone=self._is_alone)

    def _top(self, name: str, lines: int) -> str:
        top = top_of(self._texts[name][:_TOP_CHARACTERS], lines)
        return top[: top.rfind("\n") + 1] or top if len(top) == _TOP_CHARACTERS else top

    def _where(self, name: str) -> Path:
        return self._path if self._is_alone else self._path / name


def _on_their_days(by_file: dict[str, list[Fixes]], assumptions: Assumptions) -> list[Fixes]:
    parts = [part for own in by_file.values() for part in own]
    first_s = min((part.times_s.min(initial=math.inf) for part in parts), default=0.0)
    last_s = max((part.times_s.max(initial=-math.inf) for part in parts), default=0.0)
    if days_s := assumptions.midnights_s(list(by_file), first_s, last_s):
        for own, day_s in zip(by_file.values(), days_s, strict=True):
            for part in own:
                part.times_s[:] += day_s
    return parts


def _share_ids_at_once(by_file: dict[str, list[Fixes]]) -> bool:
    """Each device numbers its own trips, whereas a trip that goes on in another file does so later."""
    spans_s: dict[DeviceId, list[tuple[float, float, str]]] = defaultdict(list)
    for file, own in by_file.items():
        for part in own:
            firsts_s, lasts_s = np.full(len(part.names), math.inf), np.full(len(part.names), -math.inf)
            np.minimum.at(firsts_s, part.nodes, part.times_s)
            np.maximum.at(lasts_s, part.nodes, part.times_s)
            for name, first_s, last_s in zip(part.names, firsts_s, lasts_s, strict=True):
                spans_s[name].append((first_s, last_s, file))
    return any(
        later[0] < early[1] and later[2] != early[2]
        for own in spans_s.values()
        for early, later in pairwise(sorted(own))
    )


def _told_apart(paths: list[list[str]]) -> list[DeviceId]:
    shared = set(paths[0]).intersection(*paths)
    return ["/".join(part for part in one if part and part not in shared) for one in paths]
