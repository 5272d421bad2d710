"""Figures 2 and 5(f), from a contact trace."""

from collections import Counter
from collections.abc import Sequence
from statistics import fmean

from coordinator.policies import POLICIES
from emulator.links import IDEAL
from emulator.scenario import Scenario
from emulator.trace import Trace
from protocol.units import DAY_S, HOUR_S
from sidehop.comparison import compare
from sidehop.figures import Figure

PATIENCES_H = (6, 24, 48, 72, 96, 120)
FULL_SPAN_S = 42 * DAY_S
"""On a shorter trace, every time shrinks in proportion."""
WARMUP_S = 14 * DAY_S
REQUESTS_PER_DAY = 0.1


def figure_2(trace: Trace) -> Figure:
    """Plain counts of contacts, as in the paper."""
    counts: dict[str, Counter[str]] = {node: Counter() for node in trace.nodes}
    for _, _, a, b in trace.meetings:
        counts[a][b] += 1
        counts[b][a] += 1
    mean = 2 * len(trace.meetings) / (len(counts) * (len(counts) - 1))
    ratios = [step / 2 for step in range(121)]
    curves = {}
    for rank in (5, 10):
        own = [
            ([*sorted(met.values(), reverse=True), *[0] * rank])[rank - 1] / mean for met in counts.values()
        ]
        curves[f"{rank}th closest contact"] = [
            sum(one <= ratio for one in own) / len(own) for ratio in ratios
        ]
    return Figure(
        "How far friends stand out",
        "contact rate, over the mean pair's",
        "share of nodes at or below",
        ratios,
        curves,
    )


def figure_5f(trace: Trace, seeds: Sequence[int]) -> Figure:
    """The real agents and coordinator, at the paper's sizes. Only the trace's own nodes are seeds."""
    scale = min(1.0, (trace.end_s - trace.start_s) / FULL_SPAN_S)
    hours = [patience_h * scale for patience_h in PATIENCES_H]
    labels = {"uniform": "uniform", "static": "static", "paper": "relay"}
    curves: dict[str, list[float]] = {label: [] for label in labels.values()}
    for patience_h in hours:
        scenario = Scenario(
            trace=trace,
            warmup_s=WARMUP_S * scale,
            contents=100,
            slots=2,
            requests_per_day=min(REQUESTS_PER_DAY / scale, 1e5),
            patience_s=patience_h * HOUR_S,
            known_demand=True,
            links=IDEAL,
        )
        runs = compare(scenario, [POLICIES[policy] for policy in labels], seeds)
        for policy, label in labels.items():
            curves[label].append(fmean(run.failure_rate for run in runs if run.policy == policy))
    return Figure("Emulated on the trace", "patience (hours)", "failure rate", hours, curves)
