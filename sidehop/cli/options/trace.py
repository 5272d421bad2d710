"""How to read a trace, and which part of it: options that several commands share."""

import math
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from emulator.traces.readers.traces import read_trace
from emulator.traces.trace import Trace
from protocol.errors import BadInput
from protocol.units import parse_duration
from sidehop.cli.options.shared import parsed, parsed_or_none
from sidehop.cli.output import warn

_READING = Parameter(group="Reading a trace")

From = Annotated[str, Parameter(help="Where to start, from the trace's first event.")]
Until = Annotated[str | None, Parameter(help="Where to stop, from the trace's first event.")]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class TraceFormat:
    """The options that say how to read a trace, where detection would go wrong."""

    layout: Annotated[str | None, _READING] = None
    """one, sociopatterns, ijt, konect, hyccups, spans, haggle, haggle-devices, copenhagen, plan or table.
    The default is to detect it."""
    time_unit: Annotated[str | None, _READING] = None
    """ns, us, ms, s, m, h or d, where no header says."""
    sample: Annotated[str | None, _READING] = None
    """How long a row with one time lasts. With 0 it is a sighting."""

    def read(self, path: Path) -> Trace:
        sample_s = parsed_or_none("sample", parse_duration, self.sample)
        try:
            edition = path.resolve(), path.stat().st_mtime_ns, path.stat().st_size
        except OSError:
            edition = None
        layout, unit = (name and name.lower() for name in (self.layout, self.time_unit))
        return _read(path, layout, unit, sample_s, edition)


DETECT = TraceFormat()


@lru_cache(maxsize=1)
def _read(path: Path, layout: str | None, unit: str | None, sample_s: float | None, edition: object) -> Trace:
    """A sweep asks for the same file at every point."""
    return read_trace(path, layout, unit, sample_s)


def trace_part(path: Path | None, form: TraceFormat, from_: str, until: str | None) -> Trace | None:
    from_s = parsed("from", parse_duration, from_)
    until_s = math.inf if until is None else parsed("until", parse_duration, until)
    if path is None:
        if from_s or until is not None:
            raise BadInput("--from and --until choose part of a trace; give --trace too")
        if form != DETECT:
            raise BadInput("--layout, --time-unit and --sample say how to read a trace; give --trace too")
        return None
    trace = form.read(path)
    for note in trace.notes:
        warn(note)
    if not (part := trace.part(from_s, until_s)).meetings:
        raise BadInput("there is no contact between --from and --until; both count from the trace's start")
    return part
