"""Emulating several policies on the same inputs, and showing them side by side."""

import sys
import time
from collections.abc import Sequence
from statistics import fmean

from coordinator.policies import Policy
from emulator.metrics import Run, total
from emulator.run import emulate
from emulator.scenario import Scenario, prepare
from protocol.units import show_count
from sidehop.output import table, warn


def compare(scenario: Scenario, policies: Sequence[Policy], seeds: Sequence[int]) -> list[Run]:
    runs: list[Run] = []
    for seed in seeds:
        inputs = prepare(scenario, seed)
        for note in () if runs else inputs.notes:
            warn(note)
        counts = (
            (len(inputs.nodes), "node"),
            (len(inputs.meetings), "contact"),
            (len(inputs.workload.asks), "request"),
        )
        print(
            f"seed {seed}: " + ", ".join(show_count(*count) for count in counts), file=sys.stderr, flush=True
        )
        for policy in policies:
            began_s = time.perf_counter()
            runs.append(emulate(scenario, inputs, policy, seed))
            took_s = time.perf_counter() - began_s
            print(f"  {policy.name} ran in {took_s:.1f} s", file=sys.stderr, flush=True)
    return runs


def show_runs(runs: Sequence[Run]) -> str:
    """A row per policy, with the mean over its seeds."""
    by_policy: dict[str, list[Run]] = {}
    for run in runs:
        by_policy.setdefault(run.policy, []).append(run)
    header = (
        "policy",
        "failure",
        "transfers",
        "local",
        "seed",
        "relay",
        "origin",
        "fill",
        "control",
        "wasted",
    )
    legend = (
        "failure: the share of requested segments that came from the origin\n"
        "transfers: between devices, per offloaded segment\n"
        "the others: MB, where fill is seed fill from the origin"
    )
    if (seeds := len(runs) // len(by_policy)) > 1:
        legend += f"\nmeans of {seeds} seeds; --json has each run"
    return f"\n{table(header, map(_row, by_policy.values()), '<>>>>>>>>>')}\n\n{legend}"


def _row(runs: list[Run]) -> list[str]:
    ledger = total(run.bytes for run in runs)
    offloaded = sum(run.offloaded for run in runs)
    sizes = ledger.local, ledger.seed, ledger.relay, ledger.origin, ledger.seed_fill_origin
    return [
        runs[0].policy,
        f"{fmean(run.failure_rate for run in runs):.3f}",
        f"{sum(run.d2d_transfers for run in runs) / offloaded:.1f}" if offloaded else "-",
        *(f"{size / len(runs) / 1e6:,.0f}" for size in sizes),
        *(f"{size / len(runs) / 1e6:,.1f}" for size in (ledger.control, ledger.wasted)),
    ]
