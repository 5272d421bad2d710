"""`sidehop trace`."""

import gzip
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, Parameter

from emulator.traces.statistics import PERCENTILES, Spread, TraceStatistics, statistics_of
from emulator.traces.writers import as_csv, as_one
from machine.files import check_distinct, write_output
from machine.tables import csv_text
from protocol.units import show_count, show_duration
from sidehop.cli.options.shared import Json
from sidehop.cli.options.trace import DETECT, From, TraceFormat, Until, trace_part
from sidehop.cli.output import report, table, warn

trace = App(name="trace", help="Look at a trace of contacts or positions, or convert it.")

File = Annotated[Path, Parameter(help="Contacts or positions: a file, or a folder or archive of several.")]


@trace.command
def info(
    file: File, /, *, from_: From = "0", until: Until = None, form: TraceFormat = DETECT, json: Json = False
) -> None:
    """Say what a contact trace holds, and what was assumed in reading it."""
    part = trace_part(file, form, from_, until)
    assert part
    stats = statistics_of(part)
    report(stats, _show(stats), as_json=json)


@trace.command
def convert(
    file: File,
    /,
    *,
    output: Annotated[Path, Parameter(alias="-o", help="The file to write.")],
    to: Annotated[
        Literal["csv", "one"] | None,
        Parameter(help="The default is csv for a name ending in .csv or .csv.gz, else one."),
    ] = None,
    from_: From = "0",
    until: Until = None,
    form: TraceFormat = DETECT,
    json: Json = False,
) -> None:
    """Write a trace as CSV (start,end,a,b, in seconds), or for The ONE simulator."""
    part, files = trace_part(file, form, from_, until), [output]
    assert part
    check_distinct([output], [file])
    is_csv = to == "csv" or (to is None and output.name.lower().removesuffix(".gz").endswith(".csv"))
    text, ids, shift_s = (as_csv(part), {}, 0.0) if is_csv else as_one(part)
    write_output(output, gzip.compress(text.encode(), 5) if output.suffix.lower() == ".gz" else text.encode())
    if ids:
        files.append(output.with_name(f"{output.name}.ids.csv"))
        write_output(files[-1], csv_text(("id", "was"), ((new, old) for old, new in ids.items())).encode())
        warn(f"The ONE needs numbered hosts, so {files[-1]} says which is which")
    if shift_s:
        warn(f"times now count from the first contact, which was at {shift_s:.15g} s")
    if part.outside:
        warn(f"the new file does not mark the {show_count(len(part.outside), 'outside device')}")
    if lonely := len(part.nodes) - len({node for meeting in part.meetings for node in meeting[2:]}):
        warn(f"the new file lacks the {show_count(lonely, 'node')} that met nobody")
    document = {"files": list(map(str, files)), "contacts": len(part.meetings), "shift_s": shift_s}
    layout = "as CSV" if is_csv else "for The ONE"
    report(document, f"wrote {show_count(len(part.meetings), 'contact')} to {output}, {layout}", as_json=json)


def _show(stats: TraceStatistics) -> str:
    def row(title: str, spread: Spread, show: Callable[[float], str]) -> list[str]:
        return [title, *map(show, spread.values())]

    nodes = show_count(stats.nodes, "node") + (f" ({stats.outside:,} outside)" if stats.outside else "")
    span, instant = show_duration(stats.span_s), stats.sightings / stats.contacts
    rows = [row("length of a contact", stats.duration_s, show_duration)]
    rows += [row("gap until the pair meets again", stats.gap_s, show_duration)] if stats.gap_s else []
    for rank, spread in stats.top_contacts.items():
        closest = "closest" if rank == "1" else f"{rank}th closest"
        rows.append(row(f"a node's {closest} peer, over the mean pair", spread, "{:,.1f}x".format))
    return "\n".join(
        [
            f"{stats.layout}: {nodes}, {show_count(stats.contacts, 'contact')}, {span}",
            f"{show_count(stats.pairs, 'pair')} ever met; {instant:.0%} of the contacts have no length\n",
            table(("percentile", *map(str, PERCENTILES)), rows, "<>>>>"),
            *([""] if stats.assumed else []),
            *(f"assumed: {assumption}" for assumption in stats.assumed),
        ]
    )
