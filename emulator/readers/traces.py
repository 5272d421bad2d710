"""Contact traces in the layouts of The ONE simulator and of SocioPatterns."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from emulator.readers.fields import Row, read_rows, seconds
from emulator.trace import Meeting, Trace
from protocol.errors import BadInput
from protocol.units import show_count

SAMPLE_S = 20.0
"""A SocioPatterns row at `t` is a contact during the 20 s up to `t`."""

_LAYOUTS = "`time CONN a b up|down` (The ONE) or `t i j` (SocioPatterns)"
_ONE_MESSAGE_EVENTS = ("C", "S", "DE", "A", "DR", "R")
_MOST_HEADING_ROWS = 10


def read_trace(path: Path) -> Trace:
    left_out: Counter[str] = Counter()
    rows = _after_heading(read_rows(path, spaced=True), left_out)
    sample = list(islice(rows, 100))
    if not sample:
        raise BadInput(f"{path} holds no contacts; its rows should read {_LAYOUTS}")
    is_one = any(row.fields[1].upper() == "CONN" for row in sample if len(row.fields) > 1) or all(
        len(row.fields) > 1 and row.fields[1] in _ONE_MESSAGE_EVENTS for row in sample
    )
    meetings = list((_one if is_one else _sociopatterns)(chain(sample, rows), path, left_out))
    others = [meeting for meeting in meetings if meeting.a != meeting.b]
    left_out["self-contact"] = len(meetings) - len(others)
    if not others:
        raise BadInput(f"{path} holds no contacts; its rows should read {_LAYOUTS}")
    notes = [f"{path.name}: left out {show_count(count, what)}" for what, count in left_out.items() if count]
    return Trace.of(others, "The ONE" if is_one else "SocioPatterns", notes)


def _after_heading(rows: Iterator[Row], left_out: Counter[str]) -> Iterator[Row]:
    for row in rows:
        if re.fullmatch(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?", row.fields[0]) or row.line > _MOST_HEADING_ROWS:
            return chain([row], rows)
        left_out["heading row"] += 1
    return rows


def _one(rows: Iterable[Row], path: Path, left_out: Counter[str]) -> Iterator[Meeting]:
    events = []
    for line, fields in rows:
        if len(fields) > 1 and fields[1] in _ONE_MESSAGE_EVENTS:
            left_out["message row"] += 1
            continue
        if len(fields) < 5 or fields[1].upper() != "CONN" or fields[4].lower() not in ("up", "down"):
            raise _misfit(path, line, fields, "`time CONN a b up|down`")
        a, b = fields[2:4]
        events.append(
            (seconds(fields[0], path, line), fields[4].lower() == "down", *((a, b) if a < b else (b, a)))
        )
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


def _sociopatterns(rows: Iterable[Row], path: Path, left_out: Counter[str]) -> Iterator[Meeting]:
    for line, fields in rows:
        # Further columns are classes. Numbers there mean another layout, which must not be misread as this.
        if (
            len(fields) < 3
            or not all(fields[:3])
            or any(re.fullmatch(r"-?[\d.]+", field) for field in fields[3:])
        ):
            raise _misfit(path, line, fields, _LAYOUTS)
        at_s = seconds(fields[0], path, line)
        yield Meeting(at_s - SAMPLE_S, at_s, fields[1], fields[2])


def _misfit(path: Path, line: int, fields: list[str], layout: str) -> BadInput:
    return BadInput(f"{path}, line {line}: cannot read {' '.join(fields)[:80]!r}; rows should read {layout}")
