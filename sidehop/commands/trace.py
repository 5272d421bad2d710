"""`sidehop trace`."""

from pathlib import Path

from cyclopts import App

from emulator.readers.traces import read_trace
from protocol.units import show_count, show_duration
from sidehop.options import Json
from sidehop.output import report, warn

trace = App(name="trace", help="Look at a contact trace.")


@trace.command
def info(file: Path, /, *, json: Json = False) -> None:
    """Say what a contact trace holds.

    Parameters
    ----------
    file
        From The ONE or SocioPatterns, plain or compressed.
    """
    read = read_trace(file)
    for note in read.notes:
        warn(note)
    nodes, contacts, span_s = len(read.nodes), len(read.meetings), read.end_s - read.start_s
    document = {"layout": read.layout, "nodes": nodes, "contacts": contacts, "span_s": span_s}
    facts = show_count(nodes, "node"), show_count(contacts, "contact"), show_duration(span_s)
    report(document, f"{read.layout}: {', '.join(facts)}", as_json=json)
