"""Tables of the times in which nodes have an uplink, or have none."""

import math
from collections import defaultdict
from pathlib import Path

import numpy as np

from emulator.scenario.uplinks import OnlineSpan
from emulator.traces.readers.fields import node_ids
from emulator.traces.readers.sheet import Sheet
from emulator.traces.readers.tables import cost_named
from emulator.traces.readers.times import UNITS_S, read_times, unix_unit
from protocol.identity import DeviceId

_NO_LIMIT = {"start": ("", "-inf", "-infinity"), "end": ("", "inf", "infinity")}


def read_uplinks(path: Path) -> dict[DeviceId, list[OnlineSpan]]:
    sheet, spans = Sheet(path, ["node", "start", "end", "cost"]), defaultdict(list)
    rows = zip(node_ids(sheet.texts("node")), spans_of(sheet), sheet.parsed("cost", cost_named), strict=True)
    for node, span_s, cost in rows:
        spans[node].append(OnlineSpan(*span_s, cost))
    return dict(spans)


def spans_of(sheet: Sheet) -> list[tuple[float, float]]:
    """Each row's start and end, where a blank is no limit. Either column may show how both are written."""
    cells = {
        (column, line): text
        for column, blanks in _NO_LIMIT.items()
        for line, text in zip(sheet.lines, sheet.texts(column, ""), strict=True)
        if text.lower() not in blanks
    }
    times_s: dict[tuple[str, int], float] = {}
    if cells:
        moments = read_times(list(cells.values()), [line for _, line in cells], sheet.path, grid=sheet.grid)
        # A huge end may stand for "never", so the starts show the unit, or else the earliest end does.
        starts = moments[np.array([column == "start" for column, _ in cells]) & (moments != 0)]
        telling = starts if len(starts) else np.sort(moments[moments != 0])[:1]
        per_second = round(1 / UNITS_S[unix_unit(telling)]) if len(telling) else 1
        times_s = dict(zip(cells, (moments / per_second).tolist(), strict=True))
    spans_s = [
        (times_s.get(("start", line), -math.inf), times_s.get(("end", line), math.inf))
        for line in sheet.lines
    ]
    for line, (start_s, end_s) in zip(sheet.lines, spans_s, strict=True):
        if end_s < start_s:
            raise sheet.fault(line, "it ends before it starts; check both, or leave the end blank for no end")
    return spans_s
