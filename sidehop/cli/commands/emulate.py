"""`sidehop emulate`."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from emulator.results.event_log import new_log, write_run
from emulator.results.metrics import Run
from emulator.results.recording import Recording
from emulator.results.report.data import ReportData
from emulator.results.report.page import page
from emulator.scenario.inputs import Inputs
from emulator.sweeps.compare import compare
from machine.files import check_distinct, replacing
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
    json: Json = False,
) -> None:
    """Run the real agents and coordinator on virtual radios.

    Parameters
    ----------
    report
        Write a page of charts, with a replay, to this HTML file. Two shorter patiences are run too.
    events
        Save the event log to this file, for `sidehop explain`. A name that ends in .gz is packed.
    """
    check_distinct([report, events], [scenario, *options.files()])
    for note in unused_options(options):
        output.warn(note)
    policies, seeds, first = options.policies(), options.seeds(), options.scenario()
    patiences_s = options.patiences_s()
    report_data = ReportData(max(patiences_s))
    with ExitStack() as stack:
        # Both are opened first, so that a bad path does not cost a whole run.
        page_file = stack.enter_context(replacing(report)) if report else None
        log = stack.enter_context(new_log(events)) if events else None

        def keep(run: Run, inputs: Inputs, recording: Recording) -> None:
            if page_file:
                report_data.add(run, inputs, recording)
            if log:
                write_run(log, run, recording.entries, inputs.meetings)

        scenarios = [replace(first, patience_s=patience_s) for patience_s in patiences_s]
        runs = compare(scenarios, policies, seeds, PrintedProgress(), keep if report or events else None)
        if page_file:
            if len(patiences_s) == 1 and first.patience_s and not first.record:
                shorter = [replace(first, patience_s=first.patience_s * share) for share in (0.25, 0.5)]
                report_data.runs += compare(shorter, policies, seeds, PrintedProgress())
            page_file.write(page(report_data, changed_options(options)).encode(errors="xmlcharrefreplace"))
    written = "".join(f"\nwrote {path}" for path in (report, events) if path)
    document, text = beside_measured(first.record, runs) if first.record else ({}, "")
    output.report(
        {"runs": runs, **document}, (text and f"\n{text}\n") + show_runs(runs) + written, as_json=json
    )
