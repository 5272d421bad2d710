"""`--trace`, `--from` and `--until`, for the commands that measure a trace."""

import math
from pathlib import Path

from emulator.readers.traces import read_trace
from emulator.trace import Trace
from protocol.errors import BadInput
from protocol.units import parse_duration
from sidehop.options import parsed
from sidehop.output import warn


def trace_part(path: Path | None, from_: str, until: str | None) -> Trace | None:
    from_s = parsed("from", parse_duration, from_)
    until_s = math.inf if until is None else parsed("until", parse_duration, until)
    if path is None:
        if from_s or until is not None:
            raise BadInput("--from and --until choose part of a trace; give --trace too")
        return None
    trace = read_trace(path)
    for note in trace.notes:
        warn(note)
    if not (part := trace.part(from_s, until_s)).meetings:
        raise BadInput(
            "there is no contact between --from and --until; both count from the trace's first event"
        )
    return part
