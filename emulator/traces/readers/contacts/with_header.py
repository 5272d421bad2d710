"""Traces whose header names their columns."""

import re
from dataclasses import dataclass

import numpy as np

from emulator.traces.readers.assumptions import Assumptions
from emulator.traces.readers.contacts.headerless import read_copenhagen
from emulator.traces.readers.fields import Grid
from emulator.traces.readers.times import is_time, is_written_out
from emulator.traces.trace import Trace
from protocol.errors import BadInput

_UNITS = {
    **dict.fromkeys(("ms", "msec", "msecs", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), "m"),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), "h"),
    "us": "us",
    "ns": "ns",
    "days": "d",
}
_FILLER = {
    "id",
    "node",
    "device",
    "user",
    "host",
    "person",
    "contact",
    "unix",
    "utc",
    "epoch",
    "in",
    "at",
    "tag",
    "badge",
}
_PAIRS = (
    *(("a", "b"), ("i", "j"), ("1", "2"), ("u", "v"), ("src", "dst"), ("src", "dest"), ("source", "target")),
    *(("source", "destination"), ("observer", "seen"), ("observer", "observed"), ("observer", "peer")),
    *(("sender", "receiver"), ("ego", "alter"), ("", "peer"), ("", "other"), ("from", "to")),
)
_TIME = r"(t|ts|time|timestamp|datetime|date)"
_ROLES = {
    "start": re.compile(rf"{_TIME}?(start|begin|first|onset|from|up)(ed|seen)?{_TIME}?"),
    "end": re.compile(rf"{_TIME}?(end|stop|last|finish|terminus|to|until|down)(ed|seen)?{_TIME}?"),
    "duration": re.compile("(total)?(dur|duration|length)"),
    "time": re.compile("t|ts|time|timestamp|timestep|datetime|when"),
    "date": re.compile("date"),
    "state": re.compile("state|status|event|action|type"),
}
_STATES = (
    *(("up", "down"), ("connect", "disconnect"), ("connected", "disconnected"), ("start", "end")),
    *(("start", "stop"), ("on", "off"), ("found", "lost"), ("enter", "exit"), ("1", "0"), ("true", "false")),
)


@dataclass(frozen=True)
class Header:
    """Where a trace's header is, and what it says that each column holds."""

    row: int
    nodes: tuple[int, int]
    columns: dict[str, list[int]]
    """By role."""
    units: list[str | None]
    titles: list[str]


def find_header(grid: Grid, most_rows: int) -> Header | None:
    for row, fields in enumerate(grid.rows[:most_rows]):
        cells = fields[1:] if fields[0] in ("#", "%") and grid.separator is None else fields
        words = [
            re.findall(r"[a-z]+|\d+", re.sub("(?<=[a-z])(?=[A-Z])", " ", cell).lower()) for cell in cells
        ]
        units = [_UNITS.get(one[-1]) if len(one) > 1 else None for one in words]
        names = [
            "".join(word for word in (one[:-1] if unit else one) if word not in _FILLER) if one else None
            for one, unit in zip(words, units, strict=True)
        ]
        if "conn" in names or not (nodes := _node_columns(names)):
            continue
        others = [(at, name) for at, name in enumerate(names) if name and at not in nodes]
        columns = {
            role: found
            for role, pattern in _ROLES.items()
            if (found := [at for at, name in others if pattern.fullmatch(name)])
        }
        if {"start", "time", "date"} & columns.keys():
            return Header(row, nodes, columns, units, cells)
    return None


def read_with_header(grid: Grid, header: Header, assumptions: Assumptions) -> Trace:
    """`grid` has the rows below the header."""
    width = len(header.units)
    for row, fields in enumerate(grid.rows):
        if len(fields) > width and any(fields[width:]):
            raise grid.fault(row, "more fields than the header has; quote any that hold a separator")
    for role in ("start", "end", "duration"):
        if len(header.columns.get(role, ())) > 1:
            raise grid.fault(
                0, f"two columns above may be the {role}; rename one, or join a date and its time"
            )
    at = {role: found[0] for role, found in header.columns.items()}
    start_at = at.get("start", at.get("time", at.get("date", 0)))
    if not {"end", "duration"} & at.keys() and {"-1", "-2"} & set(assumptions.ids(grid, header.nodes[1])):
        return read_copenhagen(grid, assumptions, (start_at, *header.nodes), header.units[start_at])

    def moments(column: int) -> list[str]:
        texts = grid.column(column)
        is_clock = is_written_out(texts[0]) and not re.search("[-/]|\\..*\\.", texts[0])
        return (
            list(map(" ".join, zip(grid.column(at["date"]), texts, strict=True)))
            if is_clock and "date" in at
            else texts
        )

    ones, others = (assumptions.ids(grid, column) for column in header.nodes)
    starts_s = assumptions.seconds(grid, moments(start_at), header.units[start_at])
    if "end" in at:
        texts = moments(at["end"])
        is_lasting = [text == "-1" for text in texts]
        texts = [
            start if lasts else end
            for start, end, lasts in zip(moments(start_at), texts, is_lasting, strict=True)
        ]
        ends_s = assumptions.seconds(grid, texts, header.units[at["end"]] or header.units[start_at])
        if any(is_lasting):
            assumptions.assumed["an end of -1 is a link that lasts to the end"] = None
        return assumptions.spans(
            grid, starts_s, np.where(is_lasting, ends_s.max(), ends_s), ones, others, "table"
        )
    if "duration" in at:
        unit = header.units[at["duration"]] or header.units[start_at]
        ends_s = starts_s + assumptions.seconds(grid, grid.column(at["duration"]), unit)
        return assumptions.spans(grid, starts_s, ends_s, ones, others, "table")
    for column in header.columns.get("state", ()):
        if is_up := _ups(grid, column):
            return assumptions.events(starts_s, is_up, ones, others, "table")
    used = (*header.nodes, start_at, at.get("date"))
    if unused := ", ".join(
        repr(title) for place, title in enumerate(header.titles) if title and place not in used
    ):
        if "start" in at and assumptions.sample_s is None:
            raise BadInput(
                f"{grid.path} has a start but no end; if one of {unused} is its end or duration, "
                "rename it so, or else set --sample"
            )
        assumptions.warnings.append(f"each row is one scan, and {unused} went unused")
    return assumptions.samples(starts_s, ones, others, "table", ending=False)


def _ups(grid: Grid, column: int) -> list[bool] | None:
    """If the column tells whether a link comes up or goes down."""
    states = [state.lower() for state in grid.column(column)]
    found = set(states)
    for up, down in _STATES:
        if found == {up, down} or (up == "up" and states[0] in (up, down)):
            for row in [row for row, state in enumerate(states) if state not in (up, down)][:1]:
                raise grid.fault(row, f"{states[row]!r} is not a state; write {up} or {down}")
            return [state == up for state in states]
    return None


def _node_columns(names: list[str | None]) -> tuple[int, int] | None:
    """A known pair of names, or two that differ only as `name1` and `name2` do."""
    stems = [name[:-1] for name in names if name and name[-1] in "1a" and not is_time(name)]
    numbered = [
        (stem + one, stem + other)
        for stem in stems
        for one, other in ("12", "ab")
        if not _ROLES["time"].fullmatch(stem)
    ]
    for one, other in (*_PAIRS, *numbered):
        if one in names and other in names:
            return names.index(one), names.index(other)
    return None
