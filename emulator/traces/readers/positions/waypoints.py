"""The movements of ns-2 and BonnMotion, and The ONE's paths. Their nodes are there from first to last."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from coordinator.planning.arrays import Floats
from emulator.traces.readers.assumptions import Assumptions
from emulator.traces.readers.fields import is_comment
from emulator.traces.readers.numbers import is_number, measures
from emulator.traces.readers.positions.fixes import Fixes, Positions
from protocol.errors import BadInput
from protocol.identity import DeviceId
from protocol.units import show_duration

_NS2_NODE = re.compile(r"\$\w+\((\w+)\)\s+(setdest|set\s+[XYZ]_)\s+([^\";#]*)")
_NS2_AT = re.compile(r"\s*\$\w+\s+at\s+(\S+)")
_AXES = {"X_": 1, "Y_": 2, "Z_": 3}

Waypoints = Floats
"""A row of time, x, y and z for each."""


def is_ns2(top: str) -> bool:
    return bool(_NS2_NODE.search(top))


def read_ns2(text: str, path: Path, assumptions: Assumptions) -> Positions:
    """A `setdest` takes over from the one before it, wherever the node then is."""
    starts: dict[DeviceId, list[float]] = defaultdict(lambda: [0.0, np.nan, np.nan, 0.0])
    orders: dict[DeviceId, list[tuple[float, str, list[float]]]] = defaultdict(list)
    late: set[DeviceId] = set()
    for line, row in _rows(text):
        if not (match := _NS2_NODE.search(row)):
            if "setdest" in row:
                raise _misfit(path, line, row, '$ns_ at TIME "$node_(N) setdest X Y SPEED"')
            assumptions.left_out["other command"] += 1
            continue
        node, verb, at = match[1], match[2].split()[-1], _NS2_AT.match(row)
        time_s, *values = _numbers([at[1] if at else "0", *match[3].split()], path, line).tolist()
        is_move = verb == "setdest"
        if len(values) not in ((3, 4) if is_move else (1,)) or min(time_s, values[-1] if is_move else 0) < 0:
            raise _misfit(path, line, row, "setdest X Y SPEED" if is_move else f"set {verb} VALUE")
        if time_s or is_move:
            orders[node].append((time_s, verb, values))
        else:
            starts[node][_AXES[verb]] = values[0]
            late.update([node] if orders else ())
    walks = {}
    for node in {**starts, **orders}:
        if np.isnan(starts[node]).any():
            raise BadInput(
                f"{path} does not say where node {node} starts; add `$node_({node}) set X_` and `Y_`"
            )
        walks[node] = _followed(starts[node], sorted(orders[node], key=lambda order: order[0]))
    # SUMO's export places a vehicle only when it enters, and then sends it to where it stands.
    if any(
        orders[node][0][0] and orders[node][0][2][:2] == starts[node][1:3] for node in late if orders[node]
    ):
        assumptions.warn("vehicles meet even before they enter and after they leave; give SUMO's FCD instead")
    last_s = max((time_s for own in orders.values() for time_s, _, _ in own), default=0.0)
    assumptions.assume(
        f"it lasts until the last node arrives, and the last command is at {show_duration(last_s)} (--until)"
    )
    return _positions("ns-2 movements", walks, assumptions)


def _followed(start: list[float], orders: list[tuple[float, str, list[float]]]) -> Waypoints:
    points = [np.array(start)]
    for time_s, verb, values in orders:
        here = points[-1].copy()
        if here[0] > time_s:
            goal, before = points.pop(), points[-1]
            here = before + (goal - before) * (time_s - before[0]) / (goal[0] - before[0])
        here[0], goal = time_s, here.copy()
        if verb != "setdest":
            goal[0], goal[_AXES[verb]] = time_s, values[0]
        elif values[-1]:
            goal[1 : len(values)] = values[:-1]
            goal[0] = time_s + np.linalg.norm(goal[1:] - here[1:]) / values[-1]
        else:
            goal = here
        points += [here, goal]
    return np.array(points)


def is_bonnmotion(top: str, name: str) -> bool:
    """Each line is a node's waypoints. Haggle's six whole numbers could pass for two of them."""
    rows = [row.split() for _, row in _rows(top)]
    width = 4 if top.startswith("#3D") else 3
    if not rows or not all(all(map(is_number, row[:99])) for row in rows):
        return False
    if width == 4 or ".movements" in name:
        return all(len(row) % width == 0 for row in rows[:-1]) and len(rows[0]) >= width
    times = [measures(row[:99:3], Path(), range(len(row[:99:3]))) for row in rows]
    return (
        all(len(row) % 3 == 0 for row in rows)
        and all((np.diff(own) >= 0).all() for own in times)
        and max(map(len, rows)) >= 6
        and (max(map(len, rows)) >= 9 or all(row[0] == "0.0" and "." in row[1] for row in rows))
    )


def read_bonnmotion(text: str, path: Path, assumptions: Assumptions) -> Positions:
    width, walks = 4 if text.startswith("#3D") else 3, dict[DeviceId, Waypoints]()
    for line, row in _rows(text):
        values = _numbers(row.split(), path, line)
        if len(values) % width or (np.diff(values[::width]) < 0).any():
            raise _misfit(path, line, row, "TIME X Y" + " Z" * (width == 4) + " ..., with rising times")
        walks[str(len(walks))] = np.pad(values.reshape(-1, width), ((0, 0), (0, 4 - width)))
    return _positions("BonnMotion", walks, assumptions)


def is_one_paths(top: str) -> bool:
    rows = [row.split(None, 2) for _, row in _rows(top)]
    return len(rows) > 1 and all(
        re.fullmatch(r"\d+ [-\d.]+,[-\d.]+,[-\d.]+", " ".join(row[:2])) for row in rows[1:]
    )


def read_one_paths(text: str, path: Path, assumptions: Assumptions) -> Positions:
    """Below a line of bounds, each is a path of one node, which waits where it ends until its next."""
    paths = defaultdict(list)
    for line, row in list(_rows(text))[1:]:
        node, *cells = row.replace(",", " ").split()
        values = _numbers(cells, path, line)
        if not cells or len(cells) % 3 or (np.diff(values[::3]) < 0).any():
            raise _misfit(path, line, row, "ID TIME,X,Y TIME,X,Y ..., with rising times")
        paths[node].append(np.pad(values.reshape(-1, 3), ((0, 0), (0, 1))))
    walks = {}
    for node, own in paths.items():
        first, *later = sorted(own, key=lambda points: points[0, 0])
        steps = [first]
        for points in later:
            steps += [np.r_[points[0, 0], steps[-1][-1, 1:]][None], points]
        walks[node] = np.concatenate(steps)
    return _positions("The ONE's paths", walks, assumptions)


def _positions(layout: str, walks: dict[DeviceId, Waypoints], assumptions: Assumptions) -> Positions:
    """Before its first waypoint and after its last, a node stands still."""
    times_s = np.concatenate([np.zeros(0), *(points[:, 0] for points in walks.values())])
    span_s = times_s.min(initial=np.inf), times_s.max(initial=-np.inf)
    parts = []
    for node, points in walks.items():
        whole = np.concatenate([points[:1], points, points[-1:]])
        whole[[0, -1], 0] = span_s
        nodes = np.zeros(len(whole), np.int64)
        parts.append(Fixes([node], nodes, whole[:, 0], whole[:, 1] + 1j * whole[:, 2], whole[:, 3]))
    if unit_s := assumptions.given.unit_s:
        assumptions.used.add("time-unit")
        for part in parts:
            part.times_s[:] *= unit_s
    return Positions(layout, parts, "metres", "waypoints")


def _rows(text: str) -> Iterator[tuple[int, str]]:
    return (
        (line, row) for line, row in enumerate(text.split("\n"), 1) if row.strip() and not is_comment(row)
    )


def _numbers(texts: list[str], path: Path, line: int) -> Floats:
    values = measures(texts, path, [line] * len(texts))
    for at in np.flatnonzero(~(abs(values) < 1e11))[:1].tolist():
        raise BadInput(f"{path}, line {line}: {texts[at][:40]!r} is no time, coordinate or speed; correct it")
    return values


def _misfit(path: Path, line: int, row: str, layout: str) -> BadInput:
    return BadInput(f"{path}, line {line}: cannot read {row.strip()[:80]!r}; it should read `{layout}`")
