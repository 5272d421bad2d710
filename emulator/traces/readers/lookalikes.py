"""Files that could be taken for contacts and are none, and refusals that say what they seem to be."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from emulator.traces.readers.assumptions import Assumptions
from emulator.traces.readers.fields import Grid, is_comment, title_words, top_of
from emulator.traces.readers.numbers import is_decimal, is_number, measures
from emulator.traces.readers.times import is_written_out
from emulator.traces.trace import Trace
from protocol.errors import BadInput
from protocol.units import DAY_S, show_count

_DECADE_S = 3652 * DAY_S
_TELLING_ROWS = 30
_LOGS = {
    "a web server's or a proxy's log": re.compile(r'.*(["\s](GET|POST|HEAD|CONNECT)\s+\S*[/:]|\sTCP_\w+/\d)'),
    "a log of ratings": re.compile(r"\w+::\w+::[\d.]+::\d+\s*$"),
    "The ONE's messages": re.compile(r"[\d.]+\s+C\s+\S+\s+\S+\s+\S+\s+\d"),
}
_CONTENT = re.compile(
    "(content|movie|item|video|object|obj|file|filename|url|uri|product|song|book|page|key|rating|asin)(id|name)?"
)
_HAS_CLOCK = re.compile(r" \d\d?:\d\d(:\d\d)?( |$)")
_FILE_NAME = re.compile(r"/\w|https?://|.*\.(mp[34]|avi|mkv|html?|jpe?g|png|gif|pdf|zip)$")
_COORDINATE = {"lat", "latitude", "lon", "lng", "longitude"}
_AS_POSITIONS = "give --range, and name its columns, like --columns time,id,x,y or id,time,lat,lon"


def check_text(text: str, path: Path) -> None:
    """Refuse the logs that a line gives away."""
    top = top_of(text, 200)
    if re.match(r"\s*%\s*bip\b", top):
        raise _request_log(path, "a network of two kinds, such as people and what they rated", "konect")
    lines = [line[:2000] for line in top.split("\n") if line.strip() and not is_comment(line)]
    for what, pattern in _LOGS.items():
        if 2 * sum(bool(pattern.match(line)) for line in lines) > len(
            lines
        ) and "CONN " not in text.expandtabs(1):
            raise _request_log(path, what, None)
    if re.match(r'\s*(\[\s*)?\{\s*"|\s*<[?!a-zA-Z]', top):
        raise BadInput(
            f"{path} seems to be JSON or XML, and is neither GPX nor SUMO's FCD; save it as a table"
        )


def check_rows(grid: Grid, titles: Sequence[str], layout: str | None, path: Path) -> None:
    """For a file with no header of contacts. `layout` is the guess, if there is one."""
    words = list(map(title_words, titles))
    if any(_COORDINATE.intersection(one) for one in words) or (["x"] in words and ["y"] in words):
        raise BadInput(f"{path} seems to hold positions, not contacts; {_AS_POSITIONS}")
    for title, one in zip(titles, words, strict=True):
        if _CONTENT.fullmatch("".join(one)):
            raise _request_log(path, f"a request log, with its column {title!r}", layout)
    rows = grid.rows[:: len(grid.rows) // 2000 + 1]
    if layout is None and 2 * sum(_has_two_decimals(row) for row in rows) > len(rows):
        raise BadInput(f"{path} may hold positions; if so, {_AS_POSITIONS}, and if not, like a,b,start,end")
    if layout == "spans" and (
        _are_degrees([row[2:4] for row in rows if len(row) > 3]) or _is_roll_call(grid)
    ):
        raise BadInput(f"{path} seems to hold positions; {_AS_POSITIONS}, or else insist with --layout spans")
    if layout in ("spans", "haggle") and (place := _place_of_clock(grid)):
        raise BadInput(
            f"{path} seems to have times in column {place}, and not ids; if it holds positions, "
            f"{_AS_POSITIONS}; if contacts, name them, like --columns start,end,a,b or start,a,b,duration, "
            f"or else insist with --layout {layout}"
        )
    if layout == "sociopatterns" and _is_cache_trace([row for row in rows if len(row) > 2]):
        raise _request_log(path, "a cache trace, of times, objects and their sizes", layout)


def check_trace(trace: Trace, layout: str, path: Path, assumptions: Assumptions, *, is_guess: bool) -> None:
    """Under a header, a short decimal such as 1.2 may well be an id, unless nearly every one is new."""
    doubts_short = is_guess or (layout == "table" and len(trace.nodes) > max(100, 1.5 * len(trace.meetings)))
    decimals = [
        node for node in trace.nodes if is_decimal(node) and (doubts_short or re.search(r"[.,]\d{3}", node))
    ]
    if 4 * len(decimals) > len(trace.nodes):
        raise BadInput(
            f"{path} seems to hold positions, since its ids would be decimals such as {decimals[0]}; "
            f"{_AS_POSITIONS}, or else insist with --layout {layout}"
        )
    times = [node for node in trace.nodes if is_guess and (is_written_out(node) or _HAS_CLOCK.search(node))]
    if 4 * len(times) > len(trace.nodes):
        raise BadInput(
            f"{path} would have times such as {times[0]} for ids; "
            "name its columns, like --columns start,end,a,b"
        )
    negatives = [node for node in trace.nodes if is_guess and node[0] == "-" and is_number(node)]
    if 4 * len(negatives) > len(trace.nodes):
        raise BadInput(
            f"{path} would have ids such as {negatives[0]}, which looks like a signal or a coordinate; "
            f"name its columns, like --columns time,a,b,rssi, or else insist with --layout {layout}"
        )
    if paths := [node for node in trace.nodes if is_guess and _FILE_NAME.match(node)]:
        raise _request_log(path, f"a request log, since its ids would be such as {paths[0][:80]!r}", layout)
    endless = sum(end_s - start_s > _DECADE_S for start_s, end_s, _, _ in trace.meetings)
    if 2 * endless > len(trace.meetings):
        raise _request_log(
            path, "ratings or another request log, since its contacts would last decades", layout
        )
    if endless:
        assumptions.warn(f"{show_count(endless, 'contact')} lasted over ten years; check for a missing time")


def check_sides(ones: set[str], others: set[str], assumptions: Assumptions) -> None:
    """In a trace of some size, many nodes stand in both columns."""
    if min(len(ones), len(others)) >= 3 and not ones & others:
        assumptions.warn(
            "no id is in both columns; if one holds contents, this is a log to give as --requests"
        )


def _has_two_decimals(row: list[str]) -> bool:
    return sum(map(is_decimal, row[1:])) >= 2


def _are_degrees(pairs: list[list[str]]) -> bool:
    """As a start and an end, a latitude and a longitude would make all contacts much the same."""
    if len(pairs) < 2 or not all(is_number(cell) for pair in pairs for cell in pair):
        return False
    values = np.array([measures(column, Path(), range(len(pairs))) for column in zip(*pairs, strict=True)])
    is_fine = (values != values.round(2)).mean() > 0.5
    return bool(is_fine and abs(values).max() <= 180 and np.ptp(values, axis=1).max() < 3)


def _is_roll_call(grid: Grid) -> bool:
    """Whether each id comes once at each time. No two nodes would meet just once, and every pair so."""
    times, ids = grid.column(0), grid.column(1)
    counts = sorted((len(set(times)), len(set(ids))))
    is_full = len(times) >= 6 and counts[0] > 1 and len(times) >= counts[0] * counts[1]
    return is_full and len(set(zip(times, ids, strict=True))) == len(times)


def _place_of_clock(grid: Grid) -> int | None:
    """Which of two supposed columns of ids runs like a clock, while pairs hardly ever meet again."""
    rows = [row for row in grid.rows[:20_000] if len(row) > 3]
    if len(rows) < _TELLING_ROWS or len({(row[0], row[1]) for row in rows}) < 0.9 * len(rows):
        return None
    columns = [[row[at] for row in rows] for at in range(3)]
    rises = [(np.diff(measures(cells, Path(), range(len(rows)))) >= 0).mean() > 0.9 for cells in columns]
    for at in (0, 1):
        own, others = set(columns[at]), set(columns[1 - at])
        is_apart = len(own) > 0.9 * len(rows) or 2 * len(own & others) < len(own)
        # A list of contacts in order of time may well number its nodes as they appear.
        if rises[at] and not rises[2] and len(own) >= 20 and is_apart:
            return at + 1
    return None


def _is_cache_trace(rows: list[list[str]]) -> bool:
    """An object that comes again has the same size, whereas a node meets others."""
    objects, sizes = {row[1] for row in rows}, {row[2] for row in rows}
    return (
        len(rows) >= _TELLING_ROWS
        and len(objects) >= 10
        and all(map(str.isdecimal, sizes))
        and len({(row[1], row[2]) for row in rows}) == len(objects)
        and 10 * len(objects & sizes) < len(objects)
        and sorted(map(len, sizes))[len(sizes) // 2] > 2
    )


def _request_log(path: Path, what: str, layout: str | None) -> BadInput:
    otherwise = f", or else insist with --layout {layout}" if layout else ""
    return BadInput(f"{path} is no contact trace: it seems to be {what}; give it as --requests{otherwise}")
