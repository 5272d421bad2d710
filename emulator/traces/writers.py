"""A trace as CSV, or as The ONE's external events."""

import re

from emulator.traces.trace import UNIX_S, Trace
from machine.tables import csv_text
from protocol.identity import DeviceId


def as_csv(trace: Trace) -> str:
    return csv_text(
        ("start", "end", "a", "b"),
        ((_plain(start_s), _plain(end_s), a, b) for start_s, end_s, a, b in trace.meetings),
    )


def as_one(trace: Trace) -> tuple[str, dict[DeviceId, DeviceId], float]:
    """The text for The ONE, the new ids if they had to change, and what was taken off every time.

    The ONE counts time from zero, and knows a host by the number at the end of its id.
    """
    matches = [re.fullmatch(r"[A-Za-z_]*([0-9]{1,6})", node) for node in trace.nodes]
    is_fit = len({int(match[1]) for match in matches if match}) == len(trace.nodes)
    ids = {} if is_fit else {node: str(number) for number, node in enumerate(trace.nodes)}
    shift_s = 0.0 if 0 <= trace.start_s < UNIX_S else trace.start_s
    events = [(start_s, False, a, b) for start_s, _, a, b in trace.meetings]
    events += [(end_s, True, a, b) for _, end_s, a, b in trace.meetings]
    lines = (
        f"{_plain(at_s - shift_s)} CONN {ids.get(a, a)} {ids.get(b, b)} {'down' if is_down else 'up'}\n"
        for at_s, is_down, a, b in sorted(events)
    )
    return "".join(lines), ids, shift_s


def _plain(at_s: float) -> int | float:
    at_s = round(at_s, 6)
    return int(at_s) if at_s == int(at_s) else at_s
