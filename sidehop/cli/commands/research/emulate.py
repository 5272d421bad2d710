"""`sidehop emulate`."""

import sys
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path

from emulator.sweeps.run_files import RunFiles, compare_into
from machine.files import check_distinct
from sidehop.cli import output
from sidehop.cli.options.scenario import DEFAULTS, ScenarioFile, ScenarioOptions
from sidehop.cli.options.shared import Json, changed_options
from sidehop.cli.options.unused import unused_options
from sidehop.cli.output.run_tables import PrintedProgress, beside_measured, show_runs


def emulate(
    scenario: ScenarioFile = None,
    /,
    *,
    options: ScenarioOptions = DEFAULTS,
    report: Path | None = None,
    events: Path | None = None,
    per_request: Path | None = None,
    json: Json = False,
) -> None:
    """Run the real agents and coordinator on virtual radios.

    Parameters
    ----------
    report
        Write a page of charts, with a replay, to this HTML file. Two shorter patiences are run too.
    events
        Save the event log to this file, for `sidehop explain`. A name that ends in .gz is packed.
    per_request
        Write a row for each request to this CSV file: its outcome, delay, hops and bytes by source.
    """
    files = RunFiles(report, events, per_request)
    check_distinct(files, [scenario, *options.files()])
    for note in unused_options(options):
        output.warn(note)
    policies = [rival.policy for rival in options.rivals()]
    seeds, first = options.seeds(), options.scenario()
    scenarios = [replace(first, patience_s=patience_s) for patience_s in options.patiences_s()]
    with redirect_stdout(sys.stderr):  # What a user's policy prints must not break --json.
        runs = compare_into(files, scenarios, policies, seeds, PrintedProgress(), changed_options(options))
    written = "".join(f"\nwrote {path}" for path in files if path)
    document, text = beside_measured(first.record, runs) if first.record else ({}, "")
    output.report(
        {"runs": runs, **document}, (text and f"\n{text}\n") + show_runs(runs) + written, as_json=json
    )
