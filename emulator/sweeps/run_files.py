"""A comparison that also writes files: its report, its event log and its table of requests."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from coordinator.policies.interface import Policy
from emulator.results.event_log import new_log, write_run
from emulator.results.metrics import Run
from emulator.results.outcomes import Outcome
from emulator.results.recording import Recording
from emulator.results.report.data import ReportData
from emulator.results.report.page import page
from emulator.scenario.inputs import Inputs
from emulator.scenario.scenario import Scenario
from emulator.sweeps.compare import Progress, compare
from machine.files import replacing
from machine.tables import csv_text


class RunFiles(NamedTuple):
    """Where a comparison writes its details. None is not to."""

    report: Path | None
    events: Path | None
    per_request: Path | None


def compare_into(
    files: RunFiles,
    scenarios: Sequence[Scenario],
    policies: Sequence[Policy],
    seeds: Sequence[int],
    progress: Progress,
    options: Mapping[str, object],
) -> list[Run]:
    """The scenarios differ only in their patience. `options` are those that the report shows as set."""
    report_data, first = ReportData(max(one.patience_s for one in scenarios)), scenarios[0]
    rows: list[tuple[object, ...]] = []
    with ExitStack() as stack:
        # All are opened first, so that a bad path does not cost a whole run.
        page_file = stack.enter_context(replacing(files.report)) if files.report else None
        log = stack.enter_context(new_log(files.events)) if files.events else None
        table_file = stack.enter_context(replacing(files.per_request)) if files.per_request else None

        def keep(run: Run, inputs: Inputs, recording: Recording) -> None:
            if page_file:
                report_data.add(run, inputs, recording)
            if log:
                write_run(log, run, recording.entries, inputs.meetings)
            if table_file:
                head = run.policy, run.seed, run.patience_s
                rows.extend((*head, *one, int(one.node in inputs.selfish)) for one in recording.outcomes)

        runs = compare(scenarios, policies, seeds, progress, keep if any(files) else None)
        if table_file:
            header = "policy", "seed", "patience_s", *Outcome._fields, "selfish"
            text = csv_text(header, (map(_rounded, row) for row in rows))
            table_file.write(text.encode(errors="backslashreplace"))
        if page_file:
            if len(scenarios) == 1 and first.patience_s and not first.record:
                shorter = [replace(first, patience_s=first.patience_s * share) for share in (0.25, 0.5)]
                report_data.runs += compare(shorter, policies, seeds, progress, warns=False)
            page_file.write(page(report_data, options).encode(errors="xmlcharrefreplace"))
    return runs


def _rounded(cell: object) -> object:
    """Seconds are the only fractions in a row, and their last digits are noise."""
    return round(cell, 3) if isinstance(cell, float) else cell
