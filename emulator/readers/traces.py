"""Contact traces in the layouts of The ONE simulator and of SocioPatterns."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from emulator.readers.fields import Row, node_id, read_separated, times
from emulator.trace import Meeting, Trace
from protocol.errors import BadInput
from protocol.units import show_count

SAMPLE_S = 20.0
"""A SocioPatterns row at `t` is a contact during the 20 s up to `t`."""

_LAYOUTS = "`time CONN a b up|down` (The ONE) or `t i j` (SocioPatterns)"
_ONE_MESSAGE_EVENTS = ("C", "S", "DE", "A", "DR", "R")
_MOST_HEADING_ROWS = 10
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


def read_trace(path: Path) -> Trace:
    left_out: Counter[str] = Counter()
    rows = list(_after_heading(read_separated(path, spaced=True)[1], left_out))
    kinds = {row.fields[1].upper() for row in rows[:100] if len(row.fields) > 1}
    is_one = "CONN" in kinds or (bool(kinds) and kinds <= set(_ONE_MESSAGE_EVENTS))
    meetings = list(_one(rows, path, left_out) if is_one else _sociopatterns(rows, path))
    others = [meeting for meeting in meetings if meeting.a != meeting.b]
    left_out["self-contact"] = len(meetings) - len(others)
    if not others:
        raise BadInput(f"{path} holds no contacts; its rows should read {_LAYOUTS}")
    notes = [f"{path.name}: left out {show_count(count, what)}" for what, count in left_out.items() if count]
    return Trace.of(others, "The ONE" if is_one else "SocioPatterns", notes)


def _after_heading(rows: Iterator[Row], left_out: Counter[str]) -> Iterator[Row]:
    for row in rows:
        time, *rest = row.fields
        names_a_pair = rest[:1] == ["CONN"] or (len(rest) >= 2 and all(map(_NUMBER.fullmatch, rest[:2])))
        if _NUMBER.fullmatch(time) or names_a_pair or left_out["heading row"] == _MOST_HEADING_ROWS:
            return chain([row], rows)
        left_out["heading row"] += 1
    return rows


def _one(rows: Iterable[Row], path: Path, left_out: Counter[str]) -> Iterator[Meeting]:
    links = []
    for row in rows:
        fields = row.fields
        if len(fields) > 1 and fields[1] in _ONE_MESSAGE_EVENTS:
            left_out["message row"] += 1
        elif len(fields) < 5 or fields[1].upper() != "CONN" or fields[4].lower() not in ("up", "down"):
            raise _misfit(path, row, "`time CONN a b up|down`")
        else:
            links.append(row)
    events = []
    for at_s, (_, fields) in zip(times(links, path), links, strict=True):
        a, b = node_id(fields[2]), node_id(fields[3])
        events.append((at_s, fields[4].lower() == "down", min(a, b), max(a, b)))
    # Within one instant `up` comes first, so a sighting of zero length is kept, whatever the rows' order.
    events.sort()
    began: dict[tuple[str, str], list[float]] = {}
    for at_s, is_down, a, b in events:
        starts = began.setdefault((a, b), [])
        if not is_down:
            starts.append(at_s)
        elif starts:
            yield Meeting(starts.pop(), at_s, a, b)
        else:
            left_out["unmatched `down` row"] += 1
    for (a, b), starts in began.items():
        if starts:
            yield Meeting(starts[0], events[-1][0], a, b)


def _sociopatterns(rows: list[Row], path: Path) -> Iterator[Meeting]:
    for row in rows:
        # Further columns are classes. Numbers there mean another layout, which must not be misread as this.
        if len(row.fields) < 3 or not all(row.fields[:3]) or any(map(_NUMBER.fullmatch, row.fields[3:])):
            raise _misfit(path, row, _LAYOUTS)
    for at_s, (_, fields) in zip(times(rows, path, whole=True), rows, strict=True):
        yield Meeting(at_s - SAMPLE_S, at_s, node_id(fields[1]), node_id(fields[2]))


def _misfit(path: Path, row: Row, layout: str) -> BadInput:
    text = " ".join(row.fields)[:80]
    return BadInput(f"{path}, line {row.line}: cannot read {text!r}; rows should read {layout}")
