"""The report's charts. Each has a title, a sentence on how to read it, a drawing and its numbers."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from statistics import fmean
from typing import NamedTuple

from emulator.results.confidence import Estimate, of_share, over_seeds
from emulator.results.metrics import Run, measured
from emulator.results.report.colours import SOURCES, policy_colours
from emulator.results.report.data import ReportData
from emulator.results.report.drawing import Axis, Drawing, Line, line_chart, stacked_bars
from machine.tables import csv_text
from protocol.accounting import total
from protocol.units import DAY_S, HOUR_S, show_size

_SHARE = "{:.0%}".format
_DELAY_STEPS = 120


class Chart(NamedTuple):
    """One picture of the report, with its title, its caption, and what it shows as CSV."""

    title: str
    caption: str
    drawing: Drawing
    table: str


def failure_of(runs: Sequence[Run]) -> Estimate:
    """The failure rate's interval: over the seeds, or with one seed over its requests."""
    rates = measured(run.failure_rate for run in runs)
    mean, low, high = (
        over_seeds(rates) if rates[1:] else of_share(rates[0], sum(run.requests for run in runs))
    )
    return Estimate(mean, low and max(0.0, low), high and min(1.0, high))


def charts(data: ReportData) -> Iterator[Chart]:
    colours = policy_colours(data.details)
    for chart in (_failure, _bytes, _delays, _popularity, _split, _load):
        yield chart(data, colours)


def _of_lines(title: str, caption: str, lines: list[Line], x: Axis, y: Axis, x_column: str) -> Chart:
    rows = (
        (line.label, line.measure, *map(_rounded, (*point, *interval)))
        for line in lines
        for point, interval in zip_longest(line.points, line.intervals, fillvalue=(None, None))
    )
    header = "policy", "measure", x_column, "value", "ci_low", "ci_high"
    return Chart(title, caption, line_chart(lines, x, y), csv_text(header, rows))


def _rounded(value: float | None) -> float | None:
    return value if value is None or isinstance(value, int) else float(f"{value:.7g}")


def _failure(data: ReportData, colours: dict[str, str]) -> Chart:
    lines = []
    # A patience that left no time for a request has no failure to draw.
    drawn_s = sorted({run.patience_s for run in data.runs if run.segments})
    hours = [patience_s / HOUR_S for patience_s in drawn_s]
    for policy, colour in colours.items():
        groups = [
            [run for run in data.runs if (run.policy, run.patience_s) == (policy, one)] for one in drawn_s
        ]
        failures = list(map(failure_of, groups))
        predicted = [fmean(measured(run.predicted_failure for run in runs)) for runs in groups]
        points = [(hour, one.mean) for hour, one in zip(hours, failures, strict=True)]
        lines.append(Line(policy, colour, "failure", points, [one[1:] for one in failures], marked=True))
        if any(predicted):
            points = list(zip(hours, predicted, strict=True))
            lines.append(Line(policy, colour, "predicted", points, dashed=True))
    or_stranded = ", or stranded" * any(run.stranded for run in data.runs)
    caption = f"The share of segments from the origin{or_stranded}, with 95% intervals."
    axes = Axis("patience (hours)", data.patience_s / HOUR_S), Axis("failure", 1, _SHARE)
    return _of_lines("Failure against patience", caption, lines, *axes, "patience_h")


def _bytes(data: ReportData, _: dict[str, str]) -> Chart:
    bars, remarks = {}, {}
    for policy, detail in data.details.items():
        runs, ledger = detail.runs, total(run.bytes for run in detail.runs)
        downloaded = sum(run.uplink_bytes.metered_origin + run.uplink_bytes.free_origin for run in runs)
        others = max(0, downloaded - ledger.origin - ledger.seed_fill_origin)
        own = ledger.local, ledger.seed, ledger.relay, ledger.origin
        sizes = *own, ledger.seed_fill_origin, others, ledger.control
        bars[policy] = {source: round(size / len(runs)) for source, size in zip(SOURCES, sizes, strict=True)}
        remarks[policy] = f"a metered share of {fmean(measured(run.metered_share for run in runs)):.1%}"
    caption = "Violet spared the uplink, and brown used it."
    if any(bar["other downloads"] for bar in bars.values()):
        caption += " Other downloads were for peers, or wasted."
    if free_bytes := max(fmean(run.uplink_bytes.free for run in one.runs) for one in data.details.values()):
        caption += f" Up to {show_size(free_bytes)} went over free uplinks, and is not in the metered share."
    rows = ((policy, *part) for policy, bar in bars.items() for part in bar.items())
    table = csv_text(("policy", "source", "bytes"), rows)
    return Chart("Bytes by source", caption, stacked_bars(bars, remarks, SOURCES, show_size), table)


def _delays(data: ReportData, colours: dict[str, str]) -> Chart:
    lines, waits_s = [], [data.patience_s * step / _DELAY_STEPS for step in range(_DELAY_STEPS + 1)]
    for policy, detail in data.details.items():
        delays_s, segments = sorted(detail.delays_s), sum(run.segments for run in detail.runs)
        points = [(one_s / HOUR_S, bisect_right(delays_s, one_s) / segments) for one_s in waits_s if segments]
        lines.append(Line(policy, colours[policy], "offloaded", points))
    caption = "The share of requested segments that had been offloaded after each wait."
    axes = Axis("wait (hours)", data.patience_s / HOUR_S), Axis("offloaded", 1, _SHARE)
    return _of_lines("Delay", caption, lines, *axes, "wait_h")


def _popularity(data: ReportData, colours: dict[str, str]) -> Chart:
    lines = []
    for policy, detail in data.details.items():
        shares = {
            2**power: of_share(counts[True] / counts.total(), counts.total())
            for power, counts in sorted(detail.by_rank.items())
        }
        points = [(rank, share.mean) for rank, share in shares.items()]
        intervals = [share[1:] for share in shares.values()]
        lines.append(Line(policy, colours[policy], "offloaded", points, intervals, marked=True))
    last = max((rank for line in lines for rank, _ in line.points), default=1)
    caption = "The share offloaded. Each point is the contents from that rank to just under twice it."
    axes = Axis("rank, most popular first", last, doubles=True), Axis("offloaded", 1, _SHARE)
    return _of_lines("Success by popularity", caption, lines, *axes, "first_rank")


def _split(data: ReportData, colours: dict[str, str]) -> Chart:
    lines, days = [], 0.0
    for policy, detail in data.details.items():
        times = [(split.at_s - detail.splits[0].at_s) / DAY_S for split in detail.splits]
        seeds = [split.seed_bytes / max(1, split.quota_bytes) for split in detail.splits]
        relays = [split.relay_bytes / max(1, split.quota_bytes) for split in detail.splits]
        lines.append(Line(policy, colours[policy], "seeds", list(zip(times, seeds, strict=True))))
        if any(relays):
            points = list(zip(times, relays, strict=True))
            lines.append(Line(policy, colours[policy], "relaying", points, dashed=True))
        days = max(days, *times)
    caption = "The share of all storage that is seeds. Dashed: what is in use for relaying."
    axes = Axis("days since the warm-up", days), Axis("storage", 1, _SHARE)
    return _of_lines("Seed and relay slots", caption, lines, *axes, "day")


def _load(data: ReportData, colours: dict[str, str]) -> Chart:
    loads = {policy: sorted(detail.uploads.values(), reverse=True) for policy, detail in data.details.items()}
    lines = [
        Line(name, colours[name], "segments sent", list(enumerate(one, 1))) for name, one in loads.items()
    ]
    helpers, most = max(map(len, loads.values())), max(load[0] for load in loads.values())
    axes = Axis("helpers, busiest first", max(5, helpers)), Axis("segments sent", max(5, most))
    return _of_lines(
        "Load per helper", "The segments that each helper sent to its peers.", lines, *axes, "helper"
    )
