"""`sidehop sweep`."""

import os
import time
from contextlib import closing
from pathlib import Path
from typing import Annotated

import msgspec
from cyclopts import Parameter

from emulator.results.metrics import FREE_PLACEMENT
from emulator.sweeps.grid import Job
from emulator.sweeps.results import RunJournal, tidy_rows
from emulator.sweeps.workers import Results, on_cluster, on_cores
from machine.files import check_distinct, replacing
from machine.tables import csv_text
from protocol.errors import check_range
from protocol.units import show_count, show_duration
from sidehop.cli.options.scenario import DEFAULTS, ScenarioFile, ScenarioOptions
from sidehop.cli.options.shared import Json, Output, WholeOrNone
from sidehop.cli.options.sweep import axes_of, grid_jobs
from sidehop.cli.output import remark, report, table, warn


def sweep(
    scenario: ScenarioFile = None,
    /,
    *,
    vary: Annotated[list[str] | None, Parameter(negative="")] = None,
    output: Output = Path("sweep.csv"),
    workers: WholeOrNone = None,
    scheduler: str | None = None,
    options: ScenarioOptions = DEFAULTS,
    json: Json = False,
) -> None:
    """Emulate a grid of options and seeds in parallel. Run it again to resume, or to add to the grid.

    Parameters
    ----------
    vary
        An option and its values, such as slots=5,10,20. May be repeated.
    output
        The CSV of means and 95% intervals. Each run is kept beside it, in NAME.runs.jsonl.
    workers
        Processes on this machine. The default is one for each core.
    scheduler
        The address of a Dask scheduler, to run on its workers instead.
    """
    check_range("workers", 1 if workers is None else workers, 1, 1024)
    check_distinct([output], [scenario, *options.files()])
    axes = axes_of(vary or (), options)
    jobs = grid_jobs(options, axes)
    with replacing(output) as file:
        journal = RunJournal(output.with_suffix(".runs.jsonl"))
        left = list({job.key: job for job in jobs if job.key not in journal.runs}.values())
        remark(f"{show_count(len(jobs), 'run')}, {len(jobs) - len(left):,} done before")
        if left:
            workers = workers or os.cpu_count() or 1
            _follow(on_cluster(left, scheduler) if scheduler else on_cores(left, workers), left, journal)
        rows = list(tidy_rows(jobs, journal.runs))
        file.write(csv_text(rows[0], (row.values() for row in rows)).encode())
    text = _show_means(rows, list(axes))
    if not all(journal.runs[job.key].cold_start for job in jobs):
        text += f"\n{FREE_PLACEMENT}"
    runs = [{"point": job.point, **msgspec.to_builtins(journal.runs[job.key])} for job in jobs]
    report({"rows": rows, "runs": runs}, f"{text}\nwrote {output}", as_json=json)


def _show_means(rows: list[dict[str, object]], axes: list[str]) -> str:
    titles = {"metered_share": "metered", "failure_rate": "failure"}
    if any(row["metric"] == "stranded" and row["mean"] for row in rows):
        titles["stranded"] = "stranded"
    cells: dict[tuple[object, ...], list[str]] = {}
    for place, metric in enumerate(titles):
        for row in (row for row in rows if row["metric"] == metric):
            own = cells.setdefault(tuple(row[name] for name in (*axes, "policy")), [""] * 3 * len(titles))
            own[3 * place : 3 * place + 3] = (
                "" if row[at] is None else f"{row[at]:.3f}" for at in ("mean", "ci_low", "ci_high")
            )
    header = (*axes, "policy", *(word for title in titles.values() for word in (title, "95% from", "to")))
    aligns = ("<" * (len(axes) + 1)).ljust(len(header), ">")
    return table(header, [(*key, *means) for key, means in cells.items()], aligns)


def _follow(results: Results, left: list[Job], journal: RunJournal) -> None:
    began_s = time.monotonic()
    try:
        with closing(results):
            for done, (job, run) in enumerate(results, 1):
                journal.add(job, run)
                left_s = (time.monotonic() - began_s) / done * (len(left) - done)
                what = " ".join([*(f"{name}={value}" for name, value in job.point.items()), job.policy])
                remark(f"{done}/{len(left)}, about {show_duration(left_s)} left: {what} seed {job.seed}")
    except KeyboardInterrupt:
        warn("stopped; the same command takes up from here")
        raise
