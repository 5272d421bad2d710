"""Traces whose header names their columns."""

import re
from dataclasses import dataclass, replace

import numpy as np

from coordinator.planning.arrays import Floats
from emulator.traces.readers.assumptions import STEP_WORDS, Assumptions
from emulator.traces.readers.contacts.headerless import without_empty_scans
from emulator.traces.readers.contacts.rows import Rows, ids, spans
from emulator.traces.readers.contacts.thresholds import within_thresholds
from emulator.traces.readers.fields import Grid, title_words
from emulator.traces.readers.times import is_time, is_written_out, unit_in_title
from protocol.errors import BadInput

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
    "time": re.compile(f"t|ts|time|timestamp|datetime|when|(time)?({'|'.join(STEP_WORDS)})"),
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
        if header := header_of(cells, row):
            return header
    return None


def header_of(titles: list[str], row: int) -> Header | None:
    """If they name two nodes and a time."""
    words = list(map(title_words, titles))
    units = list(map(unit_in_title, words))
    names = [
        "".join(word for word in (one[:-1] if unit else one) if word not in _FILLER) if one else None
        for one, unit in zip(words, units, strict=True)
    ]
    if "conn" in names or not (nodes := _node_columns(names)):
        return None
    others = [(at, name) for at, name in enumerate(names) if name and at not in nodes]
    columns = {
        role: found
        for role, pattern in _ROLES.items()
        if (found := [at for at, name in others if pattern.fullmatch(name)])
    }
    return Header(row, nodes, columns, units, titles) if {"start", "time", "date"} & columns.keys() else None


def read_with_header(grid: Grid, header: Header, assumptions: Assumptions) -> Rows:
    """`grid` has the rows below the header."""
    _check_columns(grid, header, assumptions)
    at = {role: found[0] for role, found in header.columns.items()}
    start_at = at.get("start", at.get("time", at.get("date", 0)))
    used = [*header.nodes, start_at]

    def moments(column: int) -> list[str]:
        texts = grid.column(column)
        if not (is_written_out(texts[0]) and "date" in at) or re.search("[-/]|\\..*\\.", texts[0]):
            return texts
        used.append(at["date"])
        return list(map(" ".join, zip(grid.column(at["date"]), texts, strict=True)))

    starts, unit = moments(start_at), header.units[start_at]
    ones, others = (ids(grid, column) for column in header.nodes)
    rows = Rows("table", assumptions.seconds(grid, starts, unit), ones, others)
    assumptions.check_steps(header.titles[start_at], rows.times_s)
    if "end" in at:
        ends_s = _ends_s(grid, starts, moments(at["end"]), header.units[at["end"]] or unit, assumptions)
        rows = spans(grid, rows.times_s, ends_s, rows.ones, rows.others, "table")
        used.append(at["end"])
    elif "duration" in at:
        lengths_s = assumptions.lengths_s(grid, at["duration"], header.units[at["duration"]], unit)
        rows = spans(grid, rows.times_s, rows.times_s + lengths_s, rows.ones, rows.others, "table")
        used.append(at["duration"])
    elif {"-1", "-2"} & set(rows.others):
        rows, grid = without_empty_scans(rows, grid, assumptions)
    else:
        for column in header.columns.get("state", ()):
            if is_up := _ups(grid, column):
                assumptions.unused_columns(header.titles, [*used, column])
                return replace(rows, is_up=is_up)
    rows, measured = within_thresholds(rows, grid, header.titles, assumptions)
    unused = assumptions.unused_columns(header.titles, used + measured)
    if unused and "start" in at and rows.ends_s is None and assumptions.given.sample_s is None:
        raise BadInput(
            f"{grid.path} has a start but no end; if one of {unused} is its end or duration, "
            "rename it so, or else set --sample"
        )
    return rows


def _check_columns(grid: Grid, header: Header, assumptions: Assumptions) -> None:
    width = len(header.titles)
    for row, fields in enumerate(grid.rows):
        if len(fields) > width and any(fields[width:]):
            if not assumptions.given.columns:
                raise grid.fault(row, "more fields than the header has; quote any that hold a separator")
            assumptions.unused_places(range(width, len(fields)))
            break
    for role in ("start", "end", "duration"):
        if len(header.columns.get(role, ())) > 1:
            raise grid.fault(
                0, f"two columns above may be the {role}; rename one, or join a date and its time"
            )


def _ends_s(
    grid: Grid, starts: list[str], ends: list[str], unit: str | None, assumptions: Assumptions
) -> Floats:
    is_lasting = [text == "-1" for text in ends]
    texts = [start if lasts else end for start, end, lasts in zip(starts, ends, is_lasting, strict=True)]
    ends_s = assumptions.seconds(grid, texts, unit)
    if any(is_lasting):
        assumptions.assume("an end of -1 is a link that lasts to the end")
    return np.where(is_lasting, ends_s.max(), ends_s)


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
