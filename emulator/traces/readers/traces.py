"""Reading a trace, of contacts or of positions, with what the reader must own up to."""

from dataclasses import replace
from pathlib import Path

from emulator.run import seldom_collecting
from emulator.traces.readers.assumptions import Assumptions, Overrides
from emulator.traces.readers.contacts import files as contact_files
from emulator.traces.readers.fields import MISSING
from emulator.traces.readers.positions import files as position_files
from emulator.traces.trace import Trace
from machine.text import check_size, read_texts
from protocol.errors import BadInput

LAYOUTS = (*contact_files.LAYOUTS, *position_files.LAYOUTS)
MAX_POSITION_BYTES = 2_000_000_000
MAX_POSITION_LINES = 50_000_000
"""A fix is kept as a few numbers, so many more fit in memory than rows of contacts do."""


def read_trace(path: Path, given: Overrides | None = None) -> Trace:
    """What is not given is detected."""
    assumptions = Assumptions(given := given or Overrides())
    if given.layout is not None and given.layout not in LAYOUTS:
        raise BadInput(f"--layout cannot be {given.layout!r}; choose from {', '.join(LAYOUTS)}")
    texts, trace = read_texts(path, MAX_POSITION_BYTES, MAX_POSITION_LINES), None
    with seldom_collecting():
        if texts and given.layout not in contact_files.LAYOUTS:
            trace = position_files.read_positions(texts, path, assumptions)
        if texts and trace is None:
            check_size(texts, path)
            trace = contact_files.read_contacts(texts, path, assumptions)
    if trace is None or not trace.meetings:
        if limits := sorted({"range", "min-rssi"} & assumptions.used):
            raise BadInput(f"no row of {path} passes --{' and --'.join(limits)}; allow for more")
        raise BadInput(f"{path} holds no contacts; it needs rows such as `start,end,a,b` under that header")
    for name in sorted(MISSING.intersection(trace.nodes)):
        assumptions.warn(f"{name!r} is read as one node; if it marks a missing id, delete those rows")
    return replace(trace, notes=assumptions.notes(path, trace.layout), assumed=tuple(assumptions.assumed))
