"""The report's charts. Each function gives a title, a sentence on how to read it, and the picture."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import cycle
from statistics import fmean
from typing import NamedTuple

from emulator.results.confidence import Estimate, of_share, over_seeds
from emulator.results.metrics import Run, measured
from emulator.results.report.data import ReportData
from emulator.results.report.drawing import Axis, Line, legend, line_chart, stacked_bars
from protocol.accounting import total
from protocol.units import DAY_S, HOUR_S, show_size

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_OWN_COLOURS = {"uniform": "#8a8a8a", "static": "#D55E00", "paper": "#0072B2", "adaptive": "#009E73"}
_OTHER_COLOURS = ("#CC79A7", "#E69F00", "#56B4E9")
_SOURCES = {
    "own store": "#56B4E9",
    "seed": "#009E73",
    "relay": "#0072B2",
    "origin": "#D55E00",
    "seed fill": "#E69F00",
    "control": "#CC79A7",
}
_SHARE = "{:.0%}".format
_DELAY_STEPS = 120


class Chart(NamedTuple):
    """One picture of the report, as SVG, with its title and caption."""

    title: str
    caption: str
    picture: str


def failure_of(runs: Sequence[Run]) -> Estimate:
    """The failure rate's interval: over the seeds, or with one seed over its requests."""
    rates = measured(run.failure_rate for run in runs)
    return over_seeds(rates) if rates[1:] else of_share(rates[0], sum(run.requests for run in runs))


def charts(data: ReportData) -> Iterator[Chart]:
    others = cycle(_OTHER_COLOURS)
    colours = {policy: _OWN_COLOURS.get(policy) or next(others) for policy in data.details}
    for chart in (_failure, _bytes, _delays, _popularity, _split, _load):
        yield chart(data, colours)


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
        lines.append(Line(policy, colour, points, [one[1:] for one in failures], marked=True))
        if any(predicted):
            lines.append(Line(policy, colour, list(zip(hours, predicted, strict=True)), dashed=True))
    picture = line_chart(
        lines, Axis("patience (hours)", data.patience_s / HOUR_S), Axis("failure", 1, _SHARE)
    )
    or_stranded = ", or stranded" * any(run.stranded for run in data.runs)
    caption = f"The share of segments from the origin{or_stranded}, with 95% intervals."
    caption += " Dashed: what the model predicted." * any(line.dashed for line in lines)
    return Chart("Failure against patience", caption, legend(colours) + picture)


def _bytes(data: ReportData, _: dict[str, str]) -> Chart:
    bars = {}
    for policy, detail in data.details.items():
        ledger = total(run.bytes for run in detail.runs)
        metered = fmean(measured(run.metered_share for run in detail.runs))
        sizes = (
            ledger.local,
            ledger.seed,
            ledger.relay,
            ledger.origin,
            ledger.seed_fill_origin,
            ledger.control,
        )
        bar = {source: size / len(detail.runs) for source, size in zip(_SOURCES, sizes, strict=True)}
        bars[f"{policy}: a metered share of {metered:.1%}"] = bar
    caption = "The origin, seed fill and control use the uplink."
    if free_bytes := max(fmean(run.uplink_bytes.free for run in one.runs) for one in data.details.values()):
        caption += f" Up to {show_size(free_bytes)} went over free uplinks, and is not in the metered share."
    used = {
        source: colour for source, colour in _SOURCES.items() if any(bar[source] for bar in bars.values())
    }
    return Chart("Bytes by source", caption, legend(used) + stacked_bars(bars, _SOURCES, show_size))


def _delays(data: ReportData, colours: dict[str, str]) -> Chart:
    lines, waits_s = [], [data.patience_s * step / _DELAY_STEPS for step in range(_DELAY_STEPS + 1)]
    for policy, detail in data.details.items():
        delays_s, segments = sorted(detail.delays_s), max(1, sum(run.segments for run in detail.runs))
        lines.append(
            Line(
                policy,
                colours[policy],
                [(wait_s / HOUR_S, bisect_right(delays_s, wait_s) / segments) for wait_s in waits_s],
            )
        )
    picture = line_chart(lines, Axis("wait (hours)", data.patience_s / HOUR_S), Axis("delivered", 1, _SHARE))
    return Chart(
        "Delay",
        "The share of requested segments that had been offloaded after each wait.",
        legend(colours) + picture,
    )


def _popularity(data: ReportData, colours: dict[str, str]) -> Chart:
    lines = []
    for policy, detail in data.details.items():
        shares = {
            power: of_share(counts[True] / counts.total(), counts.total())
            for power, counts in sorted(detail.by_rank.items())
        }
        points = [(power, share.mean) for power, share in shares.items()]
        lines.append(
            Line(policy, colours[policy], points, [share[1:] for share in shares.values()], marked=True)
        )
    last = max((power for detail in data.details.values() for power in detail.by_rank), default=0)
    ranks = Axis(
        "rank, most popular first",
        last,
        lambda power: f"{2 ** int(power):,}",
        range(0, last + 1, 1 + last // 11),
    )
    caption = "The share offloaded. Each point is the contents from that rank to just under twice it."
    return Chart(
        "Success by popularity",
        caption,
        legend(colours) + line_chart(lines, ranks, Axis("offloaded", 1, _SHARE)),
    )


def _split(data: ReportData, colours: dict[str, str]) -> Chart:
    lines, days = [], 0.0
    for policy, detail in data.details.items():
        times = [(split.at_s - detail.splits[0].at_s) / DAY_S for split in detail.splits]
        seeds = [split.seed_bytes / max(1, split.quota_bytes) for split in detail.splits]
        relays = [split.relay_bytes / max(1, split.quota_bytes) for split in detail.splits]
        lines.append(Line(policy, colours[policy], list(zip(times, seeds, strict=True))))
        lines += [Line(policy, colours[policy], list(zip(times, relays, strict=True)), dashed=True)] * any(
            relays
        )
        days = max(days, *times)
    picture = line_chart(lines, Axis("days since the warm-up", days), Axis("storage", 1, _SHARE))
    caption = "The share of all storage that is seeds. Dashed: what is in use for relaying."
    return Chart("Seed and relay slots", caption, legend(colours) + picture)


def _load(data: ReportData, colours: dict[str, str]) -> Chart:
    loads = {policy: sorted(detail.uploads.values(), reverse=True) for policy, detail in data.details.items()}
    lines = [Line(policy, colours[policy], list(enumerate(load, 1))) for policy, load in loads.items()]
    helpers, most = max(map(len, loads.values())), max(load[0] for load in loads.values())
    picture = line_chart(lines, Axis("helpers, busiest first", helpers), Axis("segments sent", max(5, most)))
    return Chart(
        "Load per helper", "The segments that each helper sent to its peers.", legend(colours) + picture
    )
