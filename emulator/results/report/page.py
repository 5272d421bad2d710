"""The report as one HTML page, with its style, its script and its data inside."""

import json
import shlex
from base64 import b64encode
from collections.abc import Callable, Iterable, Mapping
from html import escape
from importlib.resources import files
from statistics import fmean
from string import Template

from emulator.results.metrics import FREE_PLACEMENT, STRANDED
from emulator.results.radio_table import RADIO_HEADER, RADIO_LEGEND, radio_rows
from emulator.results.report.charts import Chart, charts, failure_of
from emulator.results.report.colours import SOURCES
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
    return Template((own / "page.html").read_text("utf-8")).substitute(
        role_colours=f"--seed: {SOURCES['seed']}; --relay: {SOURCES['relay']};",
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
        radios=_radios(data),
        figures="".join(map(_figure, charts(data))),
        data=json.dumps(replay_data(data, inputs), separators=(",", ":")).replace("<", "\\u003c"),
    )


def _radios(data: ReportData) -> str:
    if not (rows := radio_rows({policy: detail.runs for policy, detail in data.details.items()})):
        return ""
    titles = "".join(f"<th>{title}</th>" for title in ("Radios under", *RADIO_HEADER))
    return (
        f'<div class="scrolls" id="radios"><table><thead><tr>{titles}</tr></thead>'
        f"<tbody>{''.join(_table_row(*row) for row in rows)}</tbody></table></div>"
        f'<p class="note">{"<br>".join(map(escape, RADIO_LEGEND.splitlines()))}</p>'
    )


def _figure(chart: Chart) -> str:
    stem, links = chart.title.lower().replace(" ", "-"), []
    saved = ("SVG", "image/svg+xml", chart.drawing.file(chart.title)), ("CSV", "text/csv", chart.table)
    for kind, media_type, text in saved:
        address = f"data:{media_type};base64,{b64encode(text.encode(errors='backslashreplace')).decode()}"
        label = f"Save {chart.title} as {kind}"
        links.append(f'<a download="{stem}.{kind.lower()}" aria-label="{label}" href="{address}">{kind}</a>')
    return (
        f'<figure><div class="title"><h2>{chart.title}</h2>{"".join(links)}</div>{chart.drawing.inline()}'
        f"<figcaption>{chart.caption}</figcaption></figure>"
    )


def _row(policy: str, detail: Detail, *, has_outages: bool) -> str:
    runs = detail.runs
    _, low, high = failure_of(runs)
    offloaded = sum(run.offloaded for run in runs)
    cells = (
        _mean(run.failure_rate for run in runs),
        "" if low is None or high is None else f"{low:.1%} to {high:.1%}",
        _mean(run.predicted_failure for run in runs),
        _mean(run.metered_share for run in runs),
        _mean(run.local_share for run in runs),
        _mean(run.peer_share for run in runs),
        f"{sum(run.d2d_transfers for run in runs) / offloaded:.1f}" if offloaded else "",
        _mean((run.offloaded_delay_s.p50 for run in runs), show_duration),
        _mean((run.offloaded_delay_s.p90 for run in runs), show_duration),
        _mean((run.mean_hops for run in runs), "{:.2f}".format),
        *[_mean(run.stranded for run in runs)] * has_outages,
    )
    return _table_row(policy, *cells)


def _table_row(policy: str, *cells: str) -> str:
    return f"<tr><th>{escape(policy)}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"


def _mean(figures: Iterable[float | None], show: Callable[[float], str] = "{:.1%}".format) -> str:
    """Blank where there is none, since zero would read as a result."""
    known = [figure for figure in figures if figure is not None]
    return show(fmean(known)) if known else ""
