"""How to read a trace, and which part of it: options that several commands share."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from emulator.traces.readers.assumptions import Overrides
from emulator.traces.readers.times import parse_unit
from emulator.traces.readers.traces import read_trace
from emulator.traces.trace import Trace
from protocol.errors import BadInput
from protocol.units import parse_distance, parse_duration
from sidehop.cli.options.shared import changed_options, edition_of, parsed, parsed_or_none
from sidehop.cli.output import warn

_READING = Parameter(group="Reading a trace")

From = Annotated[str, Parameter(help="Where to start, from the trace's first event.")]
Until = Annotated[str | None, Parameter(help="Where to stop, from the trace's first event.")]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class TraceFormat:
    """The options that say how to read a trace, where detection would go wrong."""

    layout: Annotated[str | None, _READING] = None
    """Of contacts: one, sociopatterns, ijt, konect, hyccups, spans, start-end, haggle, haggle-devices,
    copenhagen, plan or table. Of positions: positions, gpx, fcd, ns2, bonnmotion or one-paths. The default is
    to detect it."""
    columns: Annotated[str | None, _READING] = None
    """What each column holds, in place of any header: time,a,b,distance or id,time,lat,lon. A - skips one."""
    time_unit: Annotated[str | None, _READING] = None
    """ns, us, ms, s, m, h or d, or a step such as 5min, where no header says."""
    sample: Annotated[str | None, _READING] = None
    """How long a row with one time lasts. With 0 it is a sighting."""
    range: Annotated[str | None, _READING] = None
    """How far radios reach, in metres: for positions, a column of distances, or the waypoint world (50)."""
    min_rssi: Annotated[str | None, _READING, Parameter(allow_leading_hyphen=True)] = None
    """The weakest signal that counts as a contact, such as -80."""
    max_gap: Annotated[str | None, _READING] = None
    """A node is absent between two positions that are longer apart. The default is 10m for most files."""

    def range_m(self) -> float | None:
        return parsed_or_none("range", parse_distance, self.range)

    def read(self, path: Path) -> Trace:
        given = Overrides(
            layout=self.layout and self.layout.lower(),
            columns=tuple(title.strip() for title in self.columns.split(",")) if self.columns else (),
            unit_s=parsed_or_none("time-unit", parse_unit, self.time_unit),
            sample_s=parsed_or_none("sample", parse_duration, self.sample),
            range_m=self.range_m(),
            min_rssi_dbm=parsed_or_none("min-rssi", _parse_rssi, self.min_rssi),
            max_gap_s=parsed_or_none("max-gap", parse_duration, self.max_gap),
        )
        return _read(path, given, edition_of(path))


DETECT = TraceFormat()


@lru_cache(maxsize=1)
def _read(path: Path, given: Overrides, edition: object) -> Trace:
    """A sweep asks for the same file at every point."""
    return read_trace(path, given)


def _parse_rssi(text: str) -> float:
    if not (match := re.fullmatch(r"([-+]?[0-9]{1,3}(\.[0-9]+)?) ?(dbm?)?", text.strip(), re.IGNORECASE)):
        raise BadInput(f"{text!r} is no signal strength; write it like -80")
    return float(match[1])


def trace_part(path: Path | None, form: TraceFormat, from_: str, until: str | None) -> Trace | None:
    from_s = parsed("from", parse_duration, from_)
    until_s = math.inf if until is None else parsed("until", parse_duration, until)
    if path is None:
        if from_s or until is not None:
            raise BadInput("--from and --until choose part of a trace; give --trace too")
        for name in changed_options(form):
            raise BadInput(f"--{name} says how to read a trace; give --trace too")
        return None
    trace = form.read(path)
    for note in trace.notes:
        warn(note)
    if not (part := trace.part(from_s, until_s)).meetings:
        raise BadInput("there is no contact between --from and --until; both count from the trace's start")
    return part
