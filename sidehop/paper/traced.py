"""Figures 2 and 5(f), from a contact trace."""

import math
from collections.abc import Sequence
from statistics import fmean

from coordinator.policies.names import POLICIES
from emulator.scenario.scenario import Scenario
from emulator.scenario.workload import RequestPattern
from emulator.sweeps.compare import compare
from emulator.traces.statistics import contact_ratios
from emulator.traces.trace import Trace
from emulator.world.links import IDEAL
from protocol.units import DAY_S, HOUR_S
from sidehop.cli.output.run_tables import PrintedProgress
from sidehop.paper import Figure

PATIENCES_H = (6, 24, 48, 72, 96, 120)
FULL_SPAN_S = 42 * DAY_S
"""On a shorter trace, every time shrinks in proportion."""
WARMUP_S = 14 * DAY_S
REQUESTS_PER_DAY = 0.1


def figure_2(trace: Trace) -> Figure:
    """Plain counts of contacts, as in the paper."""
    ratios = [step / 2 for step in range(121)]
    curves = {}
    for rank in (5, 10):
        own = contact_ratios(trace, rank)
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
    """The real agents and coordinator, at the paper's sizes."""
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
            request_pattern=RequestPattern(requests_per_day=min(REQUESTS_PER_DAY / scale, 1e5)),
            patience_s=patience_h * HOUR_S,
            known_demand=True,
            links=IDEAL,
        )
        runs = compare([scenario], [POLICIES[policy] for policy in labels], seeds, PrintedProgress())
        for policy, label in labels.items():
            own = [run.failure_rate for run in runs if run.policy == policy and run.failure_rate is not None]
            curves[label].append(fmean(own) if own else math.nan)
    return Figure("Emulated on the trace", "patience (hours)", "failure rate", hours, curves)
