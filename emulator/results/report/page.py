"""The report as one HTML page, with its style, its script and its data inside."""

import json
import shlex
from collections.abc import Iterable, Mapping
from html import escape
from importlib.resources import files
from statistics import fmean
from string import Template

from emulator.results.metrics import FREE_PLACEMENT, STRANDED
from emulator.results.report.charts import charts, failure_of
from emulator.results.report.data import Detail, ReportData
from emulator.results.report.replay import replay_data
from protocol.units import show_count, show_duration


def page(data: ReportData, options: Mapping[str, object]) -> str:
    """`options` are those that the user set."""
    inputs, own = data.inputs, files("emulator.results.report")
    assert inputs
    seeds = len({run.seed for run in data.runs})
    counts = [
        show_count(len(inputs.kinds), "node"),
        *([show_count(len(inputs.outside), "outside device")] if inputs.outside else []),
        show_count(len(inputs.meetings), "contact"),
        show_count(len(inputs.workload.asks), "request"),
        f"patience {show_duration(data.patience_s)}",
        show_count(seeds, "random seed"),
    ]
    has_outages = bool(inputs.uplinks)
    figures = (
        f"<figure><h2>{chart.title}</h2>{chart.picture}<figcaption>{chart.caption}</figcaption></figure>"
        for chart in charts(data)
    )
    return Template((own / "page.html").read_text("utf-8")).substitute(
        style=(own / "page.css").read_text("utf-8"),
        script=(own / "replay.js").read_text("utf-8"),
        summary=" · ".join(counts),
        options=escape(
            " ".join(
                f"--{name}" if value is True else f"--{name} {shlex.quote(str(value))}"
                for name, value in options.items()
            )
        ),
        setting="From empty stores." if data.runs[0].cold_start else escape(FREE_PLACEMENT),
        over="the seeds" if seeds > 1 else "the requests of one run; give several seeds for a fairer one",
        rows="".join(
            _row(policy, detail, has_outages=has_outages) for policy, detail in data.details.items()
        ),
        stranded_title="<th>Stranded</th>" * has_outages,
        stranded_note=f" Stranded is {STRANDED}." * has_outages,
        figures="".join(figures),
        data=json.dumps(replay_data(data, inputs), separators=(",", ":")).replace("<", "\\u003c"),
    )


def _row(policy: str, detail: Detail, *, has_outages: bool) -> str:
    runs = detail.runs
    _, low, high = failure_of(runs)
    offloaded = sum(run.offloaded for run in runs)
    cells = (
        _mean_share(run.failure_rate for run in runs),
        "" if low is None or high is None else f"{max(0, low):.1%} to {min(1, high):.1%}",
        _mean_share(run.predicted_failure for run in runs),
        _mean_share(run.metered_share for run in runs),
        _mean_share(run.local_share for run in runs),
        _mean_share(run.peer_share for run in runs),
        f"{sum(run.d2d_transfers for run in runs) / offloaded:.1f}" if offloaded else "",
        *[_mean_share(run.stranded for run in runs)] * has_outages,
    )
    return f"<tr><th>{escape(policy)}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"


def _mean_share(shares: Iterable[float | None]) -> str:
    """Blank where there is none, since zero would read as a result."""
    known = [share for share in shares if share is not None]
    return f"{fmean(known):.1%}" if known else ""
